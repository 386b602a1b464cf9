import { createHash } from 'node:crypto';
import { BuiltInEvent } from '../events/built-in-event.js';
import { inherits } from '../events/event-type.js';
import { PayloadApplicationEvent } from '../events/payload-application-event.js';
import { type DurableOptions, LONGEST_DELAY_SECONDS } from '../listeners/durable-options.js';
import { filtered } from '../listeners/listener-filters.js';
import type { Invoke, Listener } from '../listeners/listener.js';
import type { EventSerializer } from '../serialization/event-serializer.js';
import { isObject } from '../support/check-options.js';
import { classNameOf, describeError } from '../support/log.js';
import type { Placement, RetrySettings, Subscription } from './store/event-store.js';

/** A durable listener of this instance, with its options read and checked. */
export class DurableListener {
  readonly id: string;
  readonly settings: RetrySettings;
  readonly concurrency: number;
  readonly everyInstance: boolean;
  /** Whether the key or the delay of an event has to be asked for. */
  readonly placesEvents: boolean;
  /** Applies the filters at a publish, and gives or resolves with `true` if they let the event through. */
  readonly wants: Invoke;
  private readonly options: DurableOptions;

  constructor(
    readonly listener: Listener,
    private readonly serializer: EventSerializer,
  ) {
    this.id = listener.id;
    this.options = isObject(listener.options.durable) ? listener.options.durable : {};
    const { retries = 10, retryDelaySeconds = 1, timeoutSeconds = 300, key, delaySeconds } = this.options;
    this.settings = { retries, retryDelaySeconds, timeoutSeconds };
    this.concurrency = this.options.concurrency ?? 32;
    this.everyInstance = this.options.everyInstance ?? false;
    this.placesEvents = key !== undefined || delaySeconds !== undefined;
    this.wants = filtered({ ...listener, invoke: () => true }).invoke;
    if (key !== undefined && delaySeconds !== undefined) {
      throw new TypeError(
        `${this.id}: a delayed event would hold up its key. Remove "key" or "delaySeconds".`,
      );
    }
    this.checkTypes();
  }

  /** It changes when a class is loaded later. */
  subscription(): Subscription {
    const { serializer, listener } = this;
    const { types, options, supportsEventType } = listener;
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
      hasFilters: Boolean(options.condition ?? options.source),
      hasKey: this.options.key !== undefined,
      everyInstance: this.everyInstance,
    };
  }

  /** The filters for an event from an instance that lacks this listener. Of its source, only class names are known. */
  async wantsRemote(event: object, sourceClasses: readonly string[]): Promise<boolean> {
    const { source, condition } = this.listener.options;
    if (source && source !== Object && !sourceClasses.includes(source.name)) return false;
    return condition ? Boolean(await condition(event)) : true;
  }

  planFor(event: object): RetrySettings & Placement {
    return this.placesEvents ? { ...this.settings, ...this.place(event) } : this.settings;
  }

  place(event: object): Placement {
    return { key: this.keyOf(event), delaySeconds: this.delayOf(event) };
  }

  /** For an event that cannot be placed. It holds up no other, and its attempts fail with the reason. */
  placeAlone(deliveryId: string): Placement {
    return this.options.key ? { key: deliveryId } : {};
  }

  /** Throws an error that names `retryIf` if that throws. */
  mayRetry(error: unknown): boolean {
    const { retryIf } = this.options;
    return this.ask('retryIf', () => retryIf?.(error)) !== false;
  }

  // Hashed, so that any string of any length fits the index.
  private keyOf(event: object): string | undefined {
    if (!this.options.key) return undefined;
    const key: unknown = this.options.key(event);
    if (typeof key === 'string') return createHash('sha256').update(key, 'utf16le').digest('base64url');
    throw new TypeError(`${this.id}: "key" must return a string, but gave ${classNameOf(key)}.`);
  }

  private delayOf(event: object): number | undefined {
    const { delaySeconds } = this.options;
    if (typeof delaySeconds !== 'function') return delaySeconds;
    const delay = this.ask('delaySeconds', () => delaySeconds(event));
    // A time that has passed means now.
    if (typeof delay === 'number' && delay <= LONGEST_DELAY_SECONDS) return Math.max(0, delay);
    throw new TypeError(
      `${this.id}: "delaySeconds" must return a number up to ${LONGEST_DELAY_SECONDS}, but gave ` +
        `${typeof delay === 'number' ? delay : classNameOf(delay)}.`,
    );
  }

  private ask(option: keyof DurableOptions, call: () => unknown): unknown {
    try {
      return call();
    } catch (cause) {
      throw new Error(`${this.id}: "${option}" threw: ${describeError(cause).message}`, { cause });
    }
  }

  private checkTypes(): void {
    for (const type of this.listener.types) {
      if (inherits(BuiltInEvent.prototype, type) || type === PayloadApplicationEvent) {
        throw new TypeError(
          `${this.id}: ${type.name} covers events that cannot be stored. Name your own event classes.`,
        );
      }
      if (this.serializer.namesHeardBy([type]).length === 0) {
        throw new TypeError(
          `${this.id}: ${type.name} has no stored name. Put @DurableEvent('...') on that class.`,
        );
      }
    }
    this.serializer.checkNames(this.listener.types);
  }
}
