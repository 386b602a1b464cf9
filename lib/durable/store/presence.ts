import type { DurableOptions } from '../../listeners/durable-options.js';

/** What a listener may do on all instances together. */
export type Limits = Pick<DurableOptions, 'globalConcurrency' | 'rateLimit'>;

/** What the listeners of a queue share. `concurrency` is for each instance. */
export type QueueLimits = Limits & { readonly concurrency?: number };

/** A listener's options, for people to read. One that is a function of the event is `true`. */
export interface ShownOptions {
  readonly [option: string]: unknown;
  readonly queue?: string;
  readonly queueLimits?: QueueLimits;
  readonly schedule?: { readonly expression: string | false; readonly timeZone: string };
}

/** The types of messages that one version of a broker's receiver takes in. */
export interface ReceivedTypes {
  /** The version of each class, by its stored name. */
  readonly versions: Readonly<Record<string, number>>;
  /** The names and patterns of named events. */
  readonly patterns: readonly string[];
}

/** What other instances need to know to store events for a listener. */
export interface Subscription {
  readonly listenerId: string;
  /** The stored names of the classes that it hears. */
  readonly names: readonly string[];
  /** The names in code of the classes that it listens to and that have no stored name. */
  readonly baseClasses: readonly string[];
  readonly order: number;
  readonly priority: boolean;
  readonly everyInstance: boolean;
  /** The names and patterns of the named events that it hears. Missing if there are none. */
  readonly patterns?: readonly string[];
  // The rest is missing in what an earlier stored format wrote.
  /** Its deliveries need no admission, unless they have an idempotency key. */
  readonly isDirect?: boolean;
  readonly options?: ShownOptions;
  readonly receives?: ReceivedTypes;
}

export interface Presence {
  readonly subscriptions: readonly Subscription[];
  /** The ids of the `everyInstance` listeners that this instance runs. */
  readonly broadcasts: readonly string[];
  /** The listeners that this instance runs, which the option `workers` decides. */
  readonly worked: readonly {
    readonly listenerId: string;
    readonly limits: Limits;
    readonly obstacle?: string;
  }[];
  readonly classes: readonly { readonly name: string; readonly version: number }[];
}
