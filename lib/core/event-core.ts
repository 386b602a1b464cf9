import {
  checkEvent,
  type EventShape,
  formFor,
  prototypeOf,
  refusePromise,
  shapeOf,
  wrapsPayload,
} from '../events/event-type.js';
import { NamedEvent } from '../events/named-event.js';
import { PayloadApplicationEvent } from '../events/payload-application-event.js';
import { type DeliveryOptions, Publication } from '../events/publication.js';
import { createScheduler } from '../executor/create-scheduler.js';
import type { Task } from '../executor/task-executor.js';
import { filtered } from '../listeners/listener-filters.js';
import { checkNeedsNoPlugin } from '../listeners/listener-options.js';
import { describeCall, type Listener, runsAsync } from '../listeners/listener.js';
import { withoutUndefined } from '../support/check-options.js';
import { entryOf } from '../support/maps.js';
import { DONE, isThenable } from '../support/promises.js';
import { DeliveryPlan, type Step } from './delivery-plan.js';
import { ErrorPolicy } from './error-policy.js';
import { ListenerRegistry } from './listener-registry.js';
import { ListenerRunner } from './listener-runner.js';
import { defaultLimits, type Limits, type MulticasterOptions } from './multicaster-options.js';
import { NamedPlans } from './named-plans.js';
import { PluginChain } from './plugin-chain.js';
import type { EventPlugin } from './plugin.js';
import { type Outlet, publishReplies } from './replies.js';
import { RunawayGuard } from './runaway-guard.js';

/** The app that a core serves, or else its multicaster. */
export interface CoreOwner extends Outlet {
  readonly isApp: boolean;
  /** The source of wrapped payloads. */
  source: object;
}

/** Keeps the listeners and delivers to them. It stays on the caller's stack until a listener returns a promise. */
export class EventCore {
  readonly settings: MulticasterOptions & Limits;
  readonly guard: RunawayGuard;
  readonly errors: ErrorPolicy;
  readonly runner: ListenerRunner;
  plugins = new PluginChain([]);
  /** Left over from a delivery in which nothing could keep it. With it, a plain publish allocates nothing. */
  private spare: Publication | undefined = undefined;
  // Weak, so that event classes made at run time can be collected.
  private plans: WeakMap<object, DeliveryPlan> | undefined = undefined;
  private wrapperPlans: WeakMap<object, WeakMap<object, DeliveryPlan>> | undefined = undefined;
  private namedPlans: WeakMap<object, NamedPlans> | undefined = undefined;

  constructor(
    place: string,
    readonly owner: CoreOwner,
    options: MulticasterOptions,
    readonly registry = new ListenerRegistry(),
  ) {
    this.settings = { ...defaultLimits, ...withoutUndefined(options) };
    this.guard = new RunawayGuard(this.settings);
    this.errors = new ErrorPolicy(this.settings.errorHandler);
    const scheduler = createScheduler(place, this.settings.executor ?? {});
    const detach = (task: Task): Promise<void> => this.plugins.detach(task);
    this.runner = new ListenerRunner(owner, scheduler, this.guard, this.errors, detach);
  }

  use(plugin: EventPlugin): () => void {
    const change = (plugins: EventPlugin[]): void => {
      this.plugins = new PluginChain(plugins);
      if (plugin.arrange) this.dropPlans();
    };
    change([...this.plugins.all, plugin]);
    return () => change(this.plugins.all.filter((other) => other !== plugin));
  }

  /** Returns the listener as it is registered, which is the earlier one if this repeats it. */
  add(listener: Listener, ofPlugin = false): Listener {
    const twin = ofPlugin ? undefined : this.registry.twinOf(listener);
    if (twin) return twin;
    const routed = ofPlugin ? listener : this.plugins.route(listener);
    if (!routed) checkNeedsNoPlugin(listener.id, listener.options, this.owner.isApp);
    const registered = routed ?? filtered(listener);
    this.registry.add(registered, ofPlugin);
    this.dropPlans();
    return registered;
  }

  remove(listeners: readonly Listener[]): void {
    for (const listener of listeners) {
      if (!this.registry.remove(listener)) continue;
      this.dropPlans();
      listener.dispose?.();
    }
  }

  /** For an event that comes past the publisher: to the listeners that match, or to those of `only` that do. Never throws. */
  multicast(event: unknown, options: DeliveryOptions | undefined, only?: readonly Listener[]): Promise<void> {
    try {
      checkEvent(event);
      const plan = only ? this.buildPlan(only, event) : this.planFor(event);
      return this.dispatch(event, this.plugins.capture(options), plan);
    } catch (error) {
      return Promise.reject(error);
    }
  }

  /** Throws or rejects with the error that ends the delivery. Returns `DONE` if no listener had to be waited for. */
  dispatch(event: unknown, options: DeliveryOptions | undefined, plan: DeliveryPlan): Promise<void> {
    const callWrapper = this.plugins.wrapsCalls() ? this.plugins : undefined;
    const reusable = plan.isPlain && !options && !callWrapper;
    let publication = reusable ? this.spare : undefined;
    if (publication) this.spare = undefined;
    else publication = new Publication(event, this.owner.source, options, callWrapper);
    publication.event = event;
    this.guard.enter(plan, publication, describePosition);
    try {
      const pending = this.advance(plan, publication);
      if (pending) return this.finish(plan, publication, pending);
      if (reusable) this.keepAsSpare(publication);
      return DONE;
    } finally {
      this.guard.leave();
    }
  }

  planFor(event: unknown): DeliveryPlan {
    return this.plans?.get(prototypeOf(event)) ?? this.findOtherPlan(event);
  }

  /** Runs listeners until one has to be waited for, and returns what to wait for. */
  private advance(plan: DeliveryPlan, publication: Publication): PromiseLike<unknown> | undefined {
    for (; ; publication.position++) {
      let pending;
      try {
        const result = plan.run(publication);
        if (result === undefined) return undefined;
        pending = isThenable(result) ? result : this.reply(plan, publication, result);
      } catch (error) {
        pending = this.errors.handleInLine(error, publication, remaining(plan, publication));
      }
      if (pending !== DONE) return pending;
    }
  }

  // A chain of `then` would be faster, but only `await` keeps the publisher in the stack of a listener's error.
  private async finish(
    plan: DeliveryPlan,
    publication: Publication,
    first: PromiseLike<unknown>,
  ): Promise<void> {
    const activity = this.guard.hold(publication, describeWait, plan);
    try {
      let pending: PromiseLike<unknown> | undefined = first;
      while (pending) {
        try {
          const result = await pending;
          if (result !== undefined) await this.reply(plan, publication, result);
        } catch (error) {
          await this.errors.handleInLine(error, publication, remaining(plan, publication));
        }
        publication.position++;
        pending = this.advance(plan, publication);
      }
    } finally {
      this.guard.release(publication, activity);
    }
  }

  private keepAsSpare(publication: Publication): void {
    publication.event = undefined;
    publication.position = 0;
    this.spare = publication;
  }

  private reply(plan: DeliveryPlan, publication: Publication, result: unknown): Promise<void> {
    return publishReplies(this.owner, plan.steps[publication.position]!.listener, result, publication);
  }

  private findOtherPlan(event: unknown): DeliveryPlan {
    if (!(event instanceof NamedEvent)) return this.findOrBuildPlan(event);
    return (
      this.namedPlans?.get(prototypeOf(event))?.get(event.name) ?? this.addNamedPlan(event as NamedEvent)
    );
  }

  private addNamedPlan(event: NamedEvent): DeliveryPlan {
    this.namedPlans ??= new WeakMap();
    const plans = entryOf(this.namedPlans, prototypeOf(event), () => new NamedPlans());
    return plans.add(event.name, this.registry.patternsMatching(event.name), () =>
      this.buildPlan(this.registry.candidatesFor(shapeOf(event)), event),
    );
  }

  private findOrBuildPlan(event: unknown): DeliveryPlan {
    const shape = shapeOf(event);
    // A named event in a wrapper of the publisher's is too rare for a cache by two classes and a name.
    if (shape.name !== undefined) return this.buildPlan(this.registry.candidatesFor(shape), event);
    return entryOf(this.cacheFor(event, shape), shape.bare, () => {
      refusePromise(event);
      return this.buildPlan(this.registry.candidatesFor(shape), event);
    });
  }

  // The listeners of a wrapper that the publisher made depend on its payload's class too.
  private cacheFor(event: unknown, shape: EventShape): WeakMap<object, DeliveryPlan> {
    this.plans ??= new WeakMap();
    if (!(event instanceof PayloadApplicationEvent)) return this.plans;
    this.wrapperPlans ??= new WeakMap();
    return entryOf(this.wrapperPlans, shape.wrapped ?? PayloadApplicationEvent, () => new WeakMap());
  }

  private buildPlan(candidates: readonly Listener[], event: unknown): DeliveryPlan {
    const shape = shapeOf(event);
    const published = wrapsPayload(event) ? 'wrapped' : 'bare';
    const forms = new Map(candidates.map((each) => [each, formFor(each, shape)]));
    const hearing = candidates.filter((each) => forms.get(each));
    const steps = this.plugins.arrange(hearing).map((listener): Step => {
      const form = forms.get(listener) ?? formFor({ types: listener.types }, shape);
      const onExecutor = !listener.defers && runsAsync(listener, shape, this.settings.async);
      return { listener, form: form === published ? undefined : form, onExecutor };
    });
    const isHeard = hearing.some((each) => this.registry.isUsers(each));
    return new DeliveryPlan(steps, isHeard, this.runner);
  }

  private dropPlans(): void {
    this.plans = undefined;
    this.wrapperPlans = undefined;
    this.namedPlans = undefined;
  }
}

/** The listener that runs now, and those behind it. */
function remaining(plan: DeliveryPlan, publication: Publication): Listener[] {
  return plan.steps.slice(publication.position).map(({ listener }) => listener);
}

function describePosition(plan: DeliveryPlan, publication: Publication): string {
  return describeCall(plan.steps[publication.position]!.listener, publication);
}

function describeWait(plan: DeliveryPlan, publication: Publication): string {
  const behind = remaining(plan, publication).slice(1);
  const holdingUp = behind.length > 0 ? ` (holding up ${behind.map(({ id }) => id).join(', ')})` : '';
  return describePosition(plan, publication) + holdingUp;
}
