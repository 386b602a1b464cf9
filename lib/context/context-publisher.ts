import type { Activities } from '../core/activities.js';
import type { EventCore } from '../core/event-core.js';
import { checkEvent } from '../events/event-type.js';
import { labelOf } from '../events/named-event.js';
import {
  type DeliveryOptions,
  FAILURE_NOTE,
  FROM_CHILD,
  type PublishOptions,
  publishRules,
} from '../events/publication.js';
import type { Listener } from '../listeners/listener.js';
import type { MulticasterLink } from '../multicaster/multicaster-link.js';
import { checkOptions, withoutUndefined } from '../support/check-options.js';
import { andThen, attempt, DONE, orElse } from '../support/promises.js';
import { ApplicationEventPublisher } from './application-event-publisher.js';
import { HeldEvents } from './held-events.js';
import { LazyLoads } from './lazy-loads.js';
import { UnheardEvents } from './unheard-events.js';

/** The way in for every event: it holds, delivers or refuses, as the app's state demands. */
export class ContextPublisher extends ApplicationEventPublisher {
  readonly held: HeldEvents;
  readonly lazyLoads: LazyLoads;
  state: 'holding' | 'open' | 'closed' = 'holding';
  private readonly core: EventCore;
  private readonly unheard: UnheardEvents;

  constructor(
    private readonly link: MulticasterLink,
    private readonly parent: Pick<ApplicationEventPublisher, 'publishEvent'> | undefined,
    /** Gets the waits for a user's multicaster and for the parent, which the core does not see. */
    private readonly otherWork: Activities,
    warnUnheard: boolean,
  ) {
    super();
    this.core = link.core;
    this.held = new HeldEvents(link.core.settings.maxPendingEvents);
    this.lazyLoads = new LazyLoads(link.core, (...late) => this.deliverLate(...late));
    this.unheard = new UnheardEvents(warnUnheard, (event) => this.mayBeHeard(event));
  }

  publishEvent(event: unknown, options?: DeliveryOptions): Promise<void> {
    try {
      if (options !== undefined) checkPublishOptions(event, options);
      return this.core.plugins.wrapsPublishes()
        ? this.acceptWrapped(event, options)
        : this.accept(event, options);
    } catch (error) {
      return Promise.reject(error);
    }
  }

  publishAndForget(event: unknown): void {
    void this.publishReporting(event);
  }

  /** Reports a failure instead of rejecting. */
  publishReporting(event: unknown, given?: PublishOptions): Promise<void> {
    const options: DeliveryOptions = { ...given, [FAILURE_NOTE]: {} };
    return this.reporting(this.publishEvent(event, options), event, options);
  }

  /** Delivers the held events. Those that their listeners publish go out at once. */
  open(): Promise<void> {
    this.state = 'open';
    return this.held.release();
  }

  close(): void {
    this.state = 'closed';
    this.held.discard('the app closed before it was refreshed. Call init() first, or mend its error');
  }

  /** False only if it is certain that nobody would hear the event: here, behind a plugin, or in a parent. */
  mayBeHeard(event: unknown): boolean {
    if (this.link.isForeign) return true;
    const { isHeard, steps } = this.core.planFor(event);
    if (isHeard || steps.some(({ listener }) => listener.options.durable || listener.reaches?.(event)))
      return true;
    return this.parent instanceof ContextPublisher
      ? this.parent.mayBeHeard(event)
      : this.parent !== undefined;
  }

  // Closures stay out of the methods that every event passes, where they would cost an allocation for each call.
  private acceptWrapped(event: unknown, options?: DeliveryOptions): Promise<void> {
    return this.core.plugins.aroundPublish(event, () => this.accept(event, options));
  }

  private accept(event: unknown, publishOptions?: DeliveryOptions): Promise<void> {
    checkEvent(event);
    if (this.state === 'closed') throw afterClose(event);
    const { plugins } = this.core;
    const options = plugins.watchesEvents ? plugins.accept(event, publishOptions) : publishOptions;
    return this.state === 'open' ? this.deliver(event, options) : this.hold(event, options);
  }

  private hold(event: unknown, options?: DeliveryOptions): Promise<void> {
    this.held.hold(event, () => {
      const delivery = attempt(() => this.deliver(event, options));
      // A publisher that does not wait wants failures reported, so they do not fail start-up.
      return options?.[FAILURE_NOTE] ? this.reporting(delivery, event, options) : delivery;
    });
    return DONE;
  }

  private deliver(event: unknown, options?: DeliveryOptions): Promise<void> {
    if (this.lazyLoads.inProgress > 0) this.lazyLoads.note(event, options);
    const { isForeign, multicaster, builtInMulticast } = this.link;
    const plan = isForeign ? undefined : this.core.planFor(event);
    if (plan && !plan.isHeard && !options?.[FROM_CHILD]) this.unheard.check(event);
    const delivery =
      plan && multicaster.multicastEvent === builtInMulticast
        ? this.core.dispatch(event, options, plan)
        : this.multicastByUser(event, options);
    return this.parent ? this.forwardAfter(delivery, event, options) : delivery;
  }

  // The publisher has gone on, so a failure is reported.
  private deliverLate(listeners: Listener[], event: unknown, given?: DeliveryOptions): Promise<void> {
    const options: DeliveryOptions = { ...given, [FAILURE_NOTE]: {} };
    return this.reporting(this.core.multicast(event, options, listeners), event, options);
  }

  private multicastByUser(event: unknown, options?: DeliveryOptions): Promise<void> {
    const note = options?.[FAILURE_NOTE];
    const multicasting = attempt(() => this.link.multicaster.multicastEvent(event, options));
    const delivery = orElse(multicasting, (error) => {
      if (note) note.failure ??= this.core.errors.unnotedFailure(error);
      throw error;
    });
    return this.otherWork.track(() => `the multicaster on ${labelOf(event)}`, delivery);
  }

  // A request scope belongs to one container, so `contextId` stays behind.
  private forwardAfter(local: Promise<void>, event: unknown, options?: DeliveryOptions): Promise<void> {
    const parent = this.parent!;
    const forwarded = { ...options, contextId: undefined, [FROM_CHILD]: true };
    const delivery = andThen(local, () => {
      if (parent instanceof ContextPublisher) return parent.publishEvent(event, forwarded);
      const visible = withoutUndefined(forwarded);
      return attempt(() =>
        Object.keys(visible).length > 0 ? parent.publishEvent(event, visible) : parent.publishEvent(event),
      );
    });
    return this.otherWork.track(() => `the parent on ${labelOf(event)}`, delivery);
  }

  private reporting(delivery: Promise<void>, event: unknown, options: DeliveryOptions): Promise<void> {
    return orElse(delivery, (error) =>
      this.core.errors.reportForgotten(error, event, options[FAILURE_NOTE]?.failure, this.state === 'closed'),
    );
  }
}

function afterClose(event: unknown): Error {
  return new Error(
    `Cannot publish ${labelOf(event)}: the app has closed. Publish no later than onApplicationShutdown.`,
  );
}

function checkPublishOptions(event: unknown, options: PublishOptions): void {
  try {
    checkOptions('publishEvent()', options, publishRules);
  } catch (error) {
    if (typeof event !== 'string' && typeof event !== 'symbol') throw error;
    throw new TypeError(
      `${(error as Error).message} In place of a name and a payload, publish one event: ` +
        "publishEvent(new NamedEvent('order.placed', payload)).",
      { cause: error },
    );
  }
}
