import type { Limits } from './dispatch.js';

/** A listener's options, for people to read. One that is a function of the event is `true`. */
export interface ShownOptions {
  readonly [option: string]: unknown;
  readonly schedule?: { readonly expression: string; readonly timeZone: string };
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

/** The instances that share the store. */
export interface Cluster {
  /** False if the store serves one process, which then has nobody to wait for or to hear from. */
  readonly isShared: boolean;
  /** False if this instance had been given up for dead, and so has missed broadcasts. */
  register(presence: Presence): Promise<boolean>;
  /** False if it has to register again. */
  stayAlive(): Promise<boolean>;
  leave(): Promise<void>;
  /** Those of all instances, or nothing if they are as at the last call. */
  changedSubscriptions(): Promise<Subscription[] | undefined>;
  /** Whether another instance that runs, or ran a moment ago, has this version of a class. */
  isReadElsewhere(storedName: string, version: number): Promise<boolean>;
  /** Those of the stored keys of which the listener has a delivery, whichever instance wrote it. */
  heldKeys(listenerId: string, keys: readonly string[]): Promise<string[]>;
  /** The listeners that may have deliveries, and that no running instance has. */
  orphans(): Promise<string[]>;
  /** Tells the other instances to look now. It may be lost. */
  wake(listenerIds: Iterable<string>): void;
  /** Calls back, with no ids if anything may have changed, until the store closes. */
  listen(onWake: (listenerIds: readonly string[] | undefined) => void): void;
  /** Gives up the instances whose lease has run out. */
  markDead(): Promise<void>;
  /** Clears up after the instances that have gone, and frees keys that have stalled. */
  tidy(): Promise<void>;
  /** Deletes what is no longer needed. */
  sweep(): Promise<void>;
}
