import {
  checkEvent,
  type EventShape,
  prototypeOf,
  shapeOf,
  warnOfLikelyMistake,
  wrapsPayload,
} from '../events/event-type.js';
import { PayloadApplicationEvent } from '../events/payload-application.event.js';
import type { DeliveryOptions } from '../events/publication.js';
import { createScheduler } from '../executor/create-scheduler.js';
import type { Listener } from '../listeners/listener.js';
import { given } from '../support/check-options.js';
import { buildPlan, type Plan } from './delivery-plan.js';
import { Dispatcher } from './dispatcher.js';
import { ErrorReporter } from './error.reporter.js';
import { ListenerRegistry } from './listener.registry.js';
import { ListenerRunner } from './listener.runner.js';
import type { MulticasterHost } from './multicaster-host.js';
import {
  multicasterDefaults,
  type MulticasterOptions,
  type MulticasterSettings,
} from './multicaster-options.js';
import { RunawayGuard } from './runaway.guard.js';

/** The inside of a multicaster: it joins the registry to the dispatch loop through a cache of plans. */
export class DeliveryEngine {
  readonly settings: MulticasterSettings;
  readonly guard: RunawayGuard;
  readonly reporter: ErrorReporter;
  readonly runner: ListenerRunner;
  private readonly dispatcher: Dispatcher;
  // Weak, so that event classes made at run time can be collected.
  private plans: WeakMap<object, Plan> | undefined = undefined;
  private wrapperPlans: WeakMap<object, WeakMap<object, Plan>> | undefined = undefined;

  constructor(
    place: string,
    readonly host: MulticasterHost,
    options: MulticasterOptions,
    readonly registry = new ListenerRegistry(),
  ) {
    this.settings = { ...multicasterDefaults, ...given(options) };
    const { executor = {}, errorHandler } = this.settings;
    this.guard = new RunawayGuard(this.settings);
    this.reporter = new ErrorReporter(errorHandler);
    this.runner = new ListenerRunner(host, createScheduler(place, executor), this.guard, this.reporter);
    this.dispatcher = new Dispatcher(host, this.guard, this.reporter, errorHandler);
  }

  /** Returns the listener as it is registered, which is the earlier one if this repeats it. */
  add(listener: Listener): Listener {
    const twin = this.registry.twinOf(listener);
    if (twin) return twin;
    const wrapped = this.host.wrap(listener);
    this.registry.add(wrapped);
    this.plans = this.wrapperPlans = undefined;
    return wrapped;
  }

  remove(listeners: readonly Listener[]): void {
    for (const listener of listeners) {
      if (!this.registry.remove(listener)) continue;
      this.plans = this.wrapperPlans = undefined;
      listener.dispose?.();
    }
  }

  removeOwner(owner: object): void {
    this.remove(this.registry.ownedBy(owner));
  }

  /** Delivers to the listeners that match, or to `only` if it matches. Never throws. */
  multicast(event: unknown, options?: DeliveryOptions, only?: Listener): Promise<void> {
    try {
      checkEvent(event);
      const plan = only
        ? this.planOf([only], event)
        : (this.plans?.get(prototypeOf(event)) ?? this.planFor(event));
      return this.dispatcher.dispatch(plan, event, options);
    } catch (error) {
      return Promise.reject(error);
    }
  }

  private planFor(event: unknown): Plan {
    const shape = shapeOf(event);
    const cache = this.cacheFor(event, shape);
    const cached = cache.get(shape.bare);
    if (cached) return cached;
    warnOfLikelyMistake(event);
    const plan = this.planOf(this.registry.candidatesFor(shape), event);
    cache.set(shape.bare, plan);
    return plan;
  }

  // The listeners of a wrapper that the publisher made depend on its payload's class too.
  private cacheFor(event: unknown, { wrapped = PayloadApplicationEvent }: EventShape): WeakMap<object, Plan> {
    if (!(event instanceof PayloadApplicationEvent)) return (this.plans ??= new WeakMap());
    this.wrapperPlans ??= new WeakMap();
    if (!this.wrapperPlans.has(wrapped)) this.wrapperPlans.set(wrapped, new WeakMap());
    return this.wrapperPlans.get(wrapped)!;
  }

  private planOf(listeners: readonly Listener[], event: unknown): Plan {
    const published = wrapsPayload(event) ? 'wrapped' : 'bare';
    return buildPlan(listeners, shapeOf(event), published, this.runner, this.settings.async);
  }
}
