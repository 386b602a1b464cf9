import type { PublishOptions } from '../events/publication.js';
import type { Delivery } from '../listeners/durable-options.js';
import type { EventSerializer } from '../serialization/event-serializer.js';
import type { EventPublications } from './event-publications.js';
import type { ContextPropagator } from './propagation/context-propagator.js';
import type { ReceivedTypes } from './store/presence.js';

export type { ReceivedTypes };

/** Called in the attempt's restored context, if that was reached. */
export type FailureObserver = (listenerId: string, event: object, error: unknown, delivery: Delivery) => void;

/** In the options of a publish: the durable listeners, of any instance, for which the event is not stored. */
export const PASSES_OVER = Symbol('passes over');

/** In the options of a publish: the event is stored even if it is over `maxEventBytes`. */
export const ANY_SIZE = Symbol('any size');

export interface NarrowedOptions extends PublishOptions {
  readonly [PASSES_OVER]?: (listenerId: string) => boolean;
  readonly [ANY_SIZE]?: true;
}

/** In the `durable` options of a broker's receiver. Its value is a function that gives its `ReceivedTypes`. */
export const RECEIVES = Symbol('receives');

/** Thrown by a listener whose delivery only another instance can handle. That is no failure, and uses no attempt. */
export class LeftToOthers extends Error {}

/** What a broker's receiver asks the store. Each answer is at least as new as its call. */
export interface StoreInquiry {
  isPaused(listenerId: string): Promise<boolean>;
  /** Those of the keys of which the listener has a delivery, in any state. */
  heldKeys(listenerId: string, keys: readonly string[]): Promise<Set<string>>;
  /** For each version of the listener that an instance runs, or ran a moment ago. */
  receivedTypes(listenerId: string): Promise<ReceivedTypes[]>;
  /** Rejects unless the store takes a write of this instance. */
  checkWritable(): Promise<void>;
}

/** What durable listeners offer other features, beside `EventAdmin`. Inject it by type. */
export abstract class DurablePort {
  abstract readonly publications: EventPublications;
  abstract readonly serializer: EventSerializer;
  abstract readonly maxEventBytes: number;
  abstract readonly inquiry: StoreInquiry;

  /** Carries context that a listener can do without, such as a trace. */
  abstract addHint(propagator: ContextPropagator): void;

  abstract hintNamed(name: string): ContextPropagator | undefined;

  /** Stores an event for one of this instance's listeners. It is not published, so no other hears it. */
  abstract storeFor(listenerId: string, event: object, options: NarrowedOptions): Promise<void>;

  /** Whether a publish rejected with this because the store did not take the write, through no fault of the event. */
  abstract isStoreFailure(error: unknown): boolean;

  /** Tells of each failed attempt, also of one that timed out or could not read its event. */
  abstract onFailure(observer: FailureObserver): void;

  /** Whether the option `workers` lets this instance run a listener with that id. */
  abstract isWorked(listenerId: string): boolean;

  /**
   * Says what keeps one of this instance's listeners from working, or with `undefined` that it is over. Meanwhile this
   * instance takes none of its deliveries, and `status` shows the text.
   */
  abstract setObstacle(listenerId: string, obstacle: string | undefined): void;

  /** Whether the listener's events come from the clock, so that each of its schedules has one that is delayed. */
  abstract isScheduled(listenerId: string): boolean;

  /** For tests: resolves when each schedule whose tick has ended has its next. */
  abstract advanceSchedules(): Promise<void>;

  /** For tests: makes the debounced and postponed events of these listeners due, once they have nothing else to do. */
  abstract hurry(listenerIds: readonly string[]): Promise<void>;
}
