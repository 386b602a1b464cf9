import type { Session } from './session.js';

/** How many messages a receiver has in hand at most. */
export const IN_FLIGHT = 256;

/** A transport asks for no more messages while `take` has this many bytes. */
export const IN_FLIGHT_BYTES = 8 * 2 ** 20;

export const CONTENT_TYPE = 'application/cloudevents+json';

export interface OutgoingMessage {
  readonly id: string;
  readonly type: string;
  readonly key: string | undefined;
  readonly body: Buffer;
}

export interface IncomingMessage {
  readonly body: Buffer;
  /** With names in lower case. The content type is `content-type`. */
  readonly headers: Readonly<Record<string, string>>;
  /** The broker's own key, where it has such a thing. */
  readonly key?: string;
}

export interface Subscription {
  readonly group: string;
  /** Types, and patterns as listeners write them. */
  readonly patterns: readonly string[];
}

/** Resolves when the broker keeps the message. Any error but a `Refusal` means that the broker is away. */
export type Send = (message: OutgoingMessage) => Promise<void>;

/** Resolves when the message may be acknowledged. It rejects only after the session has ended. */
export type Take = (message: IncomingMessage) => Promise<void>;

/** The broker has answered that it will not keep this message. */
export class Refusal extends Error {}

/** A broker, as `rabbitMq()`, `natsJetStream()`, `kafka()` or `inMemoryBroker()` makes it. */
export interface Transport {
  /** Names the broker in logs, with no password. */
  readonly label: string;
  /** Rejects if the client is not installed. */
  load(): Promise<unknown>;
  openSender(session: Session): Promise<Send>;
  /** For a broker that keeps only what a group has asked for. It comes first, also while the instance does not read. */
  subscribe?(session: Session, subscription: Subscription): Promise<void>;
  /**
   * Calls `take` in the broker's order, with no gap: each earlier message of the same key has been acknowledged, or
   * has gone to this `take`. Repeats do no harm, since the store drops them. When the session ends, or the
   * process has been frozen for 20 seconds, what is not acknowledged goes to another instance.
   */
  openReceiver(session: Session, subscription: Subscription, take: Take): Promise<void>;
}
