import type { EventCore } from '../core/event-core.js';
import type { DeliveryAttempt, Limits } from '../core/multicaster-options.js';
import type { EventPlugin } from '../core/plugin.js';
import { shapeOf } from '../events/event-type.js';
import { Publication, type PublishOptions } from '../events/publication.js';
import type { Delivery } from '../listeners/durable-options.js';
import { argumentFor, type Listener, runsAsync } from '../listeners/listener.js';
import type { MulticasterLink } from '../multicaster/multicaster-link.js';
import { once, orElse } from '../support/promises.js';
import type { ApplicationContext } from './application-context.js';
import type { NestContext } from './nest-context.js';
import type { ShutdownBudget } from './shutdown-budget.js';

/** All that a plugin may ask of its app. Inject it by type. */
export class PluginHost {
  readonly context: ApplicationContext;
  readonly limits: Limits;
  private readonly core: EventCore;
  private readonly ofPlugins = new Set<Listener>();

  constructor(
    private readonly app: NestContext,
    private readonly link: MulticasterLink,
    private readonly budget: ShutdownBudget,
  ) {
    this.context = app;
    this.core = link.core;
    this.limits = link.core.settings;
  }

  /** The events that wait for the app to be refreshed. Nothing once it holds no more. */
  get heldEvents(): readonly unknown[] | undefined {
    const { state, held } = this.app.publisher;
    return state === 'holding' || held.events.length > 0 ? held.events : undefined;
  }

  /** The users' listeners that are registered now. */
  get listeners(): readonly Listener[] {
    return this.core.registry.all();
  }

  /** The names and patterns that are listened to now, by plugins too. */
  get patterns(): readonly string[] {
    return [...this.listeners, ...this.ofPlugins].flatMap(({ patterns }) => patterns ?? []);
  }

  /** The tasks that wait in the built-in pool. */
  get executorQueueLength(): number {
    return this.core.runner.scheduler.queueLength;
  }

  /** What is left of `shutdownTimeoutMs`; all of it before shutdown. */
  get shutdownTimeLeftMs(): number {
    return this.budget.timeLeftMs;
  }

  /** Returns the function that takes the plugin out. Plugins are asked in the order in which they were added. */
  use(plugin: EventPlugin): () => void {
    return this.core.use(plugin);
  }

  /** Adds a plugin's own listener: it is not routed, filtered or described, and only the result removes it. */
  addListener(listener: Listener): () => void {
    const registered = this.link.add(listener, true);
    this.ofPlugins.add(registered);
    return () => {
      this.ofPlugins.delete(registered);
      this.core.remove([registered]);
    };
  }

  /** False only if it is certain that no listener would hear the event, here or on another instance. */
  mayBeHeard(event: unknown): boolean {
    return this.app.publisher.mayBeHeard(event);
  }

  /** Registers listeners on a user's behalf, in place of any that `owner` has. */
  replaceListeners(owner: object, listeners: readonly Listener[]): void {
    this.core.remove(this.core.registry.ownedBy(owner));
    this.link.addAll(listeners);
  }

  /** Runs the load of a lazy module. The listeners that it registers also hear what it has published before that. */
  loadLazily<T>(load: () => Promise<T>): Promise<T> {
    return this.app.publisher.lazyLoads.run(load);
  }

  /** The options of a publish made now, with what the plugins capture, such as its transaction. */
  capture(options: PublishOptions): PublishOptions | undefined {
    return this.core.plugins.capture(options);
  }

  /** The publisher's own: a failure goes to the error handler or the log. */
  publishAndForget(event: unknown, options?: PublishOptions): void {
    void this.app.publisher.publishReporting(event, options);
  }

  /** Makes a call that `route` had put off, on the executor if the listener is async. Else it rejects with its error. */
  call(listener: Listener, event: unknown, publication: Publication): Promise<void> {
    const { runner, errors } = this.core;
    if (this.isAsync(listener, publication)) return runner.callOnExecutor(listener, event, publication);
    const calling = runner.call(listener, event, publication);
    return orElse(calling, (error) => errors.handlePutOff(error, publication, listener));
  }

  /** Like `call`, but always through `detach`, and the error is only reported. */
  callDetached(listener: Listener, event: unknown, publication: Publication): Promise<void> {
    if (this.isAsync(listener, publication)) return this.call(listener, event, publication);
    return this.core.runner.backgroundTask(listener, event, publication)();
  }

  /** Calls a listener with an event from outside a publish, and publishes its replies. Rejects, and reports nothing. */
  deliver(listener: Listener, event: unknown, delivery: Delivery): Promise<void> {
    const { plugins, runner } = this.core;
    const callWrapper = plugins.wrapsCalls() ? plugins : undefined;
    const publication = new Publication(event, this.context, undefined, callWrapper, delivery);
    return runner.call(listener, argumentFor(listener, event), publication);
  }

  /** To the error handler or the log. Never rejects. */
  reportError(error: unknown, event: unknown, listenerId: string, delivery?: DeliveryAttempt): Promise<void> {
    return this.core.errors.report(error, event, listenerId, delivery);
  }

  /** Work that shutdown waits for and names, and with `asListener` also `whenIdle`. The result ends it. */
  beginWork(describe: () => string, asListener = false): () => void {
    const activities = asListener ? this.budget.listeners : this.budget.otherWork;
    const activity = activities.begin(describe);
    return once(() => activities.end(activity));
  }

  /** The listeners and the registered work that are under way, by name. */
  describeWork(): string[] {
    return this.budget.describeWork();
  }

  private isAsync(listener: Listener, { event }: Publication): boolean {
    return runsAsync(listener, shapeOf(event), this.core.settings.async);
  }
}
