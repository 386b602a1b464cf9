import type { DeliveryData, NewDelivery } from './new-delivery.js';

/** Where the schedule of one listener stands. */
export interface TickState {
  readonly listenerId: string;
  /** By the store's clock. */
  readonly now: Date;
  /** Missing before its first tick has been stored. */
  readonly latest?: {
    /** The delivery that was made last. It may have gone since. */
    readonly id: string;
    /** This delivery stands for the ticks up to this time. */
    readonly at: Date;
    /** The expression and the time zone by which it was made. */
    readonly rule: string;
    /** No attempt has had it yet, so it may still take in later ticks, or be moved. */
    readonly isOpen: boolean;
    /** Missing if it has been delivered or cancelled, or has failed for good. */
    readonly data?: DeliveryData;
  };
  /** No instance that started later runs the listener. */
  readonly isNewestInstance: boolean;
}

export interface Tick {
  readonly delivery: NewDelivery;
  readonly at: Date;
  readonly rule: string;
}

/** Keeps one delivery for each schedule. A change does nothing, and gives `false`, if `seen` is out of date. */
export interface Ticks {
  read(listenerIds: readonly string[]): Promise<TickState[]>;
  /** Stores the next tick. If the latest is still pending it is replaced, unless it has been claimed. */
  add(seen: TickState, tick: Tick): Promise<boolean>;
  /** Settles what the latest delivery stands for. */
  close(seen: TickState, at: Date, data: DeliveryData): Promise<boolean>;
}
