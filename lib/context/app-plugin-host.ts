import type { Activities } from '../core/activities.js';
import type { EventCore } from '../core/event-core.js';
import type { DeliveryAttempt, Limits } from '../core/multicaster-options.js';
import { type EventPlugin, PluginHost } from '../core/plugin.js';
import { shapeOf } from '../events/event-type.js';
import { Publication } from '../events/publication.js';
import type { Delivery } from '../listeners/durable-options.js';
import { type Listener, runsAsync } from '../listeners/listener.js';
import type { MulticasterLink } from '../multicaster/multicaster-link.js';
import { once, orElse } from '../support/promises.js';
import type { NestContext } from './nest-context.js';
import type { ShutdownBudget } from './shutdown-budget.js';

/** Answers the plugins of one app. */
export class AppPluginHost extends PluginHost {
  readonly limits: Limits;
  private readonly core: EventCore;

  constructor(
    readonly context: NestContext,
    private readonly link: MulticasterLink,
    private readonly otherWork: Activities,
    private readonly budget: ShutdownBudget,
  ) {
    super();
    this.core = link.core;
    this.limits = link.core.settings;
  }

  get heldEvents(): unknown[] | undefined {
    const { state, held } = this.context.publisher;
    return state === 'holding' || held.events.length > 0 ? held.events : undefined;
  }

  get executorQueueLength(): number {
    return this.core.runner.scheduler.queueLength;
  }

  get shutdownTimeLeftMs(): number {
    return this.budget.timeLeftMs;
  }

  use(plugin: EventPlugin): () => void {
    return this.core.use(plugin);
  }

  addListener(listener: Listener): () => void {
    const registered = this.link.add(listener, true);
    return () => this.core.remove([registered]);
  }

  replaceListeners(owner: object, listeners: readonly Listener[]): void {
    this.core.remove(this.core.registry.ownedBy(owner));
    this.link.addAll(listeners);
  }

  call(listener: Listener, event: unknown, publication: Publication): Promise<void> {
    const { runner, errors } = this.core;
    if (this.isAsync(listener, publication)) return runner.callOnExecutor(listener, event, publication);
    return orElse(runner.call(listener, event, publication), (error) =>
      errors.handlePutOff(error, publication, listener),
    );
  }

  callDetached(listener: Listener, event: unknown, publication: Publication): Promise<void> {
    if (this.isAsync(listener, publication)) return this.call(listener, event, publication);
    return this.core.runner.backgroundTask(listener, event, publication)();
  }

  deliver(listener: Listener, event: unknown, delivery: Delivery): Promise<void> {
    const { plugins, runner } = this.core;
    const callWrapper = plugins.wrapsCalls() ? plugins : undefined;
    return runner.call(
      listener,
      event,
      new Publication(event, this.context, undefined, callWrapper, delivery),
    );
  }

  reportError(error: unknown, event: unknown, listenerId: string, delivery?: DeliveryAttempt): Promise<void> {
    return this.core.errors.report(error, event, listenerId, delivery);
  }

  beginWork(describe: () => string, asListener = false): () => void {
    const activities = asListener ? this.core.guard.activities : this.otherWork;
    const activity = activities.begin(describe);
    return once(() => activities.end(activity));
  }

  describeWork(): string[] {
    return this.budget.describeWork();
  }

  private isAsync(listener: Listener, { event }: Publication): boolean {
    return runsAsync(listener, shapeOf(event), this.core.settings.async);
  }
}
