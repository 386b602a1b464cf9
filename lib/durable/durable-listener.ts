import { BuiltInEvent } from '../events/built-in-event.js';
import { type EventType, formFor, inherits, shapeOf, shapeOfClass } from '../events/event-type.js';
import { NamedEvent } from '../events/named-event.js';
import { PayloadApplicationEvent } from '../events/payload-application-event.js';
import type { Publication } from '../events/publication.js';
import type { DurableOptions } from '../listeners/durable-options.js';
import { filtered } from '../listeners/listener-filters.js';
import { argumentFor, type Invoke, type Listener } from '../listeners/listener.js';
import type { EventSerializer } from '../serialization/event-serializer.js';
import { isObject, withoutUndefined } from '../support/check-options.js';
import { type ReceivedTypes, RECEIVES } from './durable-port.js';
import { checkFlowOptions, checkListenerId } from './listener-checks.js';
import { askOption, placementOf } from './placement.js';
import { type Queue, resolveOptions, type SharedOptions } from './shared-options.js';
import type { ShownOptions, Subscription } from './store/presence.js';
import type { Limits } from './store/presence.js';
import type { Placement, RetrySettings } from './store/new-delivery.js';
import { RECURRENCE, type Recurrence } from './ticks/recurrence.js';

/** A durable listener of this instance, with its options read and checked. */
export class DurableListener {
  readonly id: string;
  readonly settings: RetrySettings;
  readonly concurrency: number;
  readonly everyInstance: boolean;
  /** Its own. Those of its queue and of each group apply too. */
  readonly limits: Limits;
  readonly queue: Queue | undefined;
  readonly hasGroups: boolean;
  readonly groupLimits: Limits;
  /** Several events of a key may become one delivery, by `debounce` or `unique`. */
  readonly merges: boolean;
  /** Which events of a publisher that lacks the listener have to be read before they are admitted. */
  readonly needsPlacement: 'all' | 'idempotent' | 'none';
  /** Even a publisher that has the listener cannot make its deliveries ready to be claimed. */
  readonly needsAdmission: boolean;
  readonly hasPriorities: boolean;
  readonly keepSeconds: number;
  /** Only for a listener whose events come from the clock. */
  readonly recurrence: Recurrence | undefined;
  /** The names that it hears. A listener for the class `NamedEvent` hears them all. */
  readonly patterns: readonly string[] | undefined;
  /** See `DurablePort.setObstacle`. */
  obstacle: string | undefined;
  private readonly filters: Invoke;
  private readonly options: DurableOptions;

  constructor(
    readonly listener: Listener,
    private readonly serializer: EventSerializer,
    shared: SharedOptions,
  ) {
    this.id = listener.id;
    const own = isObject(listener.options.durable) ? listener.options.durable : {};
    const { options, queue } = resolveOptions(this.id, own, shared, !(RECURRENCE in own || RECEIVES in own));
    this.options = options;
    this.queue = queue;
    const {
      retries,
      retryDelaySeconds = 1,
      timeoutSeconds = 300,
      globalConcurrency,
      rateLimit,
    } = this.options;
    const { key, delaySeconds, debounce, unique, group, priority } = this.options;
    this.settings = {
      retries: typeof retries === 'number' ? retries : 10,
      retryDelaySeconds,
      timeoutSeconds,
    };
    this.concurrency = this.options.concurrency ?? 32;
    this.everyInstance = this.options.everyInstance ?? false;
    this.limits = withoutUndefined({ globalConcurrency, rateLimit });
    this.hasGroups = group !== undefined;
    this.groupLimits = withoutUndefined({
      globalConcurrency: group?.concurrency,
      rateLimit: group?.rateLimit,
    });
    this.merges = (debounce ?? unique) !== undefined;
    const isPlaced =
      (key ?? delaySeconds ?? debounce ?? unique ?? group ?? priority) !== undefined ||
      typeof retries === 'function';
    const withoutPlacement = this.hasFilters ? 'idempotent' : 'none';
    this.needsPlacement = isPlaced ? 'all' : withoutPlacement;
    this.needsAdmission = this.hasKey || this.everyInstance;
    this.hasPriorities = priority !== undefined;
    this.keepSeconds = this.options.keepSeconds ?? 0;
    const readRecurrence = Reflect.get(this.options, RECURRENCE) as
      ((owner: object) => Recurrence) | undefined;
    this.recurrence = readRecurrence?.(listener.owner);
    this.patterns = this.hearsClass(NamedEvent) ? ['**'] : listener.patterns;
    this.filters = filtered({ ...listener, invoke: () => true }).invoke;
    checkListenerId(this.id);
    checkFlowOptions(this.id, this.options);
    this.checkTypes();
    this.checkPayloadType();
  }

  get hasFilters(): boolean {
    const { condition, source } = this.listener.options;
    return Boolean(condition ?? source);
  }

  hearsClass(type: EventType): boolean {
    return formFor(this.listener, shapeOfClass(type.prototype as object)) !== undefined;
  }

  hears(event: unknown): boolean {
    return formFor(this.listener, shapeOf(event)) !== undefined;
  }

  /** Applies the filters at a publish, and gives or resolves with `true` if they let the event through. */
  wants(publication: Publication): unknown {
    // Only the clock makes ticks. One that somebody publishes must not run every schedule.
    if (this.recurrence) return false;
    return this.filters(argumentFor(this.listener, publication.bare), publication);
  }

  /** Throws if this instance cannot read the stored event, or does not hear it. */
  read(data: unknown): object {
    const event = this.serializer.read(data, this.listener.types);
    if (!(event instanceof NamedEvent) || this.hears(event)) return event;
    throw new Error(
      `The delivery holds a "${event.name}", which this listener does not hear. Listen to it, or cancel the delivery.`,
    );
  }

  /** It changes when a class is loaded later. */
  subscription(): Subscription {
    const { serializer, listener } = this;
    const { types, supportsEventType } = listener;
    const isSupported = (name: string): boolean =>
      serializer
        .prototypesNamed(name)
        .some((prototype) => supportsEventType?.(prototype.constructor) ?? true);
    const unnamed = types.filter((type) => serializer.nameOf(type.prototype as object) === undefined);
    return {
      listenerId: this.id,
      names: serializer.namesHeardBy(types).filter(isSupported).sort(),
      baseClasses: unnamed.map(({ name }) => name),
      // JSON has no Infinity.
      order: Math.max(-Number.MAX_VALUE, Math.min(listener.order, Number.MAX_VALUE)),
      priority: listener.priority,
      everyInstance: this.everyInstance,
      patterns: this.patterns,
      isDirect: this.needsPlacement !== 'all' && !this.needsAdmission,
      options: this.shownOptions(),
      receives: (Reflect.get(this.options, RECEIVES) as (() => ReceivedTypes) | undefined)?.(),
    };
  }

  /** The filters for an event from an instance that lacks this listener. Of its source, only class names are known. */
  async wantsRemote(event: object, sourceClasses: readonly string[]): Promise<boolean> {
    const { source, condition } = this.listener.options;
    if (this.recurrence) return false;
    if (source && source !== Object && !sourceClasses.includes(source.name)) return false;
    return condition ? Boolean(await condition(argumentFor(this.listener, event))) : true;
  }

  /** The event in the form in which the listener gets it. */
  argumentFor(event: object): unknown {
    return argumentFor(this.listener, event);
  }

  planFor(event: object): RetrySettings & Placement {
    return this.needsPlacement === 'all' ? { ...this.settings, ...this.placementOf(event) } : this.settings;
  }

  placementOf(event: object): Placement {
    return placementOf(this.id, this.options, this.argumentFor(event));
  }

  /** For an event that has no placement. It neither holds up nor replaces another, and its attempts show the reason. */
  placementAlone(deliveryId: string): Placement {
    return { key: this.hasKey ? deliveryId : undefined, verdict: 'undecided' };
  }

  /** Throws an error that names `retryIf` if that throws. */
  mayRetry(error: unknown): boolean {
    const { retryIf } = this.options;
    return askOption(this.id, 'retryIf', () => retryIf?.(error)) !== false;
  }

  private get hasKey(): boolean {
    return this.options.key !== undefined || this.merges;
  }

  private shownOptions(): ShownOptions {
    const { settings, concurrency, recurrence: schedule, queue } = this;
    const queueLimits = queue && { concurrency: queue.concurrency, ...queue.limits };
    const options = { ...settings, concurrency, ...withoutUndefined(this.options), queueLimits, schedule };
    const text = JSON.stringify(options, (_, value: unknown) => (typeof value === 'function' ? true : value));
    return JSON.parse(text) as ShownOptions;
  }

  private checkTypes(): void {
    for (const type of this.listener.types) {
      if (inherits(BuiltInEvent.prototype, type) || type === PayloadApplicationEvent) {
        throw new TypeError(
          `${this.id}: ${type.name} covers events that cannot be stored. Name your own event classes.`,
        );
      }
      if (type !== NamedEvent && this.serializer.namesHeardBy([type]).length === 0) {
        throw new TypeError(
          `${this.id}: ${type.name} has no stored name. Put @DurableEvent('...') on that class.`,
        );
      }
    }
    this.serializer.checkNames(this.listener.types);
  }

  private checkPayloadType(): void {
    const { patterns, parameterType: type } = this.listener;
    if (!patterns || typeof type !== 'function' || inherits(NamedEvent.prototype, type)) return;
    if (!this.serializer.lacksStoredName(type)) return;
    throw new TypeError(
      `${this.id}: its payload is stored, and ${type.name} has no stored name. Put @DurableEvent('${type.name}') on that class.`,
    );
  }
}
