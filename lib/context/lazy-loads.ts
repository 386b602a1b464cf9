import { AsyncLocalStorage, AsyncResource } from 'node:async_hooks';
import type { EventCore } from '../core/event-core.js';
import { formFor, shapeOf } from '../events/event-type.js';
import { labelOf } from '../events/named-event.js';
import type { DeliveryOptions } from '../events/publication.js';
import type { Listener } from '../listeners/listener.js';

interface KeptEvent {
  readonly event: unknown;
  readonly options: DeliveryOptions | undefined;
  readonly context: AsyncResource;
  /** The listeners that have had their turn. */
  readonly served: Listener[];
}

interface Load {
  readonly kept: KeptEvent[];
  isOver: boolean;
}

/** Never rejects. */
type DeliverTo = (listeners: Listener[], event: unknown, options?: DeliveryOptions) => Promise<void>;

/**
 * A lazy module's listeners are found after its constructors and factories have run. What those publish is kept, and
 * delivered to these listeners then. The events of other requests are not: their transactions have moved on.
 */
export class LazyLoads {
  inProgress = 0;
  private readonly current = new AsyncLocalStorage<Load>();

  constructor(
    private readonly core: EventCore,
    private readonly deliverTo: DeliverTo,
  ) {}

  /** `work` loads a module and registers its listeners. */
  async run<T>(work: () => Promise<T>): Promise<T> {
    const outer = this.current.getStore();
    const load: Load = { kept: [], isOver: false };
    this.inProgress++;
    try {
      return await this.current.run(load, work);
    } finally {
      load.isOver = true;
      this.inProgress--;
      // While it is on, it slows every promise of the process on Node 20.
      if (this.inProgress === 0) this.current.disable();
      for (const kept of load.kept) {
        await this.catchUp(kept);
        if (outer?.isOver === false) outer.kept.push(kept);
      }
    }
  }

  /** Keeps an event that is about to be delivered, if it comes from a load. */
  note(event: unknown, options: DeliveryOptions | undefined): void {
    const load = this.current.getStore();
    if (!load || load.isOver) return;
    if (load.kept.length >= this.core.settings.maxPendingEvents) {
      throw new RangeError(
        `Cannot publish ${labelOf(event)}: ${load.kept.length} events are kept until their lazy module has loaded, ` +
          'which is maxPendingEvents. Publish after load(), or raise maxPendingEvents.',
      );
    }
    const served = this.listenersFor(event);
    load.kept.push({ event, options, served, context: new AsyncResource('KeptApplicationEvent') });
  }

  private async catchUp({ event, options, context, served }: KeptEvent): Promise<void> {
    // A function that was added meanwhile belongs to no module.
    const late = this.listenersFor(event).filter(
      (listener) => listener.key !== undefined && !served.some((other) => isSame(listener, other)),
    );
    served.push(...late);
    if (late.length > 0) await context.runInAsyncScope(() => this.deliverTo(late, event, options));
  }

  private listenersFor(event: unknown): Listener[] {
    const shape = shapeOf(event);
    return this.core.registry.candidatesFor(shape).filter((listener) => formFor(listener, shape));
  }
}

/** Events are stored for a listener that the store knows, also before this instance has it. */
function isSame(a: Listener, b: Listener): boolean {
  return a === b || (a.id === b.id && Boolean(a.options.durable && b.options.durable));
}
