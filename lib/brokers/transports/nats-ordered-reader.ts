import { setTimeout as sleep } from 'node:timers/promises';
import type { Consumer, ConsumerMessages, JsMsg, StreamAPI } from '@nats-io/jetstream';
import type { MsgHdrs } from '@nats-io/transport-node';
import { once } from '../../support/promises.js';
import { IN_FLIGHT, IN_FLIGHT_BYTES, type IncomingMessage, type Take } from '../transport.js';
import { readHeaders } from './clients.js';

/** A frozen reader's pull keeps the others out for this long. */
const PULL_MS = 5000;
/** The client asks for this many in a pull by bytes, and NATS 2.9 does not say when it has sent them all. */
const PULL_MESSAGES = 100;
/** How often an instance asks whether it is its turn to read. */
const STANDBY_MS = 1000;
/** How long an instance that takes over waits for the one before it to store what it has. */
const HANDOVER_MS = 2000;
const HANDOVER_LOOK_MS = 20;

export interface ReaderParts {
  readonly streams: StreamAPI;
  readonly stream: string;
  /** When the stream was made. */
  readonly created: string;
  readonly consumer: Consumer;
  readonly pullBytes: number;
  /** Whether the server has ended a pull or ignored it, and the connection is sound. */
  readonly isEndOfPull: (error: unknown) => boolean;
  readonly take: Take;
  readonly signal: AbortSignal;
}

/**
 * JetStream goes on to later messages while earlier ones are with an instance that is slow or dead. So before a
 * message that follows such a gap, this waits until the gap is acknowledged, or else reads it from the stream.
 */
export class OrderedReader {
  /** Each message up to this place in the stream is acknowledged, or has gone to `take`. */
  private reached = 0;
  /** The consumer's count of deliveries, at the last message that came for the first time. */
  private lastDelivery = NaN;
  /** What is not stored yet, by its place. A message that was read from the stream has no delivery to answer. */
  private readonly inHand = new Map<number, JsMsg | undefined>();
  private bytesInHand = 0;
  private onStored: (() => void) | undefined;
  private batch: ConsumerMessages | undefined;

  constructor(private readonly parts: ReaderParts) {}

  async read(): Promise<void> {
    const { consumer, isEndOfPull, signal } = this.parts;
    while (!signal.aborted) {
      await this.whenRoom();
      try {
        await this.pull();
      } catch (error) {
        if (!isEndOfPull(error)) throw error;
        if (this.batch?.getReceived()) continue;
        // Another instance reads: the server has refused the pull or, from 2.11.5 on, has ignored it. Or else the
        // consumer is gone, and this throws.
        await consumer.info();
        this.lastDelivery = NaN;
        await sleep(STANDBY_MS, undefined, { signal });
      }
    }
  }

  /** Spares the next instance the wait until JetStream gives up on this one. */
  giveBack(): void {
    this.batch?.stop();
    for (const delivered of this.inHand.values()) delivered?.nak();
  }

  private async pull(): Promise<void> {
    const { consumer, pullBytes } = this.parts;
    this.batch = await consumer.fetch({ max_bytes: pullBytes, expires: PULL_MS });
    // A pull belongs to one stream, so one check covers all its messages.
    const firstPlace = once(() => this.firstPlace());
    let count = 0;
    for await (const message of this.batch) {
      await this.accept(message, firstPlace);
      count++;
      if (count === PULL_MESSAGES) this.batch.stop();
    }
  }

  private async whenRoom(): Promise<void> {
    while (this.bytesInHand >= IN_FLIGHT_BYTES)
      await new Promise<void>((resolve) => {
        this.onStored = resolve;
      });
    this.parts.signal.throwIfAborted();
  }

  /** Throws if the stream was made again, since what this reader knows of its places is then wrong. */
  private async firstPlace(): Promise<number> {
    const { streams, stream, created } = this.parts;
    const info = await streams.info(stream);
    if (info.created !== created) throw new Error(`The stream "${stream}" was deleted and made again`);
    return info.state.first_seq;
  }

  private async accept(message: JsMsg, firstPlace: () => Promise<number>): Promise<void> {
    const { seq, redelivered, info } = message;
    if (seq <= this.reached) {
      await firstPlace();
      if (this.inHand.has(seq)) this.inHand.set(seq, message);
      else message.ack();
      return;
    }
    const followsLast = !redelivered && info.deliverySequence === this.lastDelivery + 1;
    if (!followsLast) await this.closeGapBefore(seq, await firstPlace());
    this.lastDelivery = redelivered ? NaN : info.deliverySequence;
    void this.hand(
      seq,
      message.data,
      headersOf(() => message.headers),
      message,
    );
  }

  private async closeGapBefore(seq: number, firstPlace: number): Promise<void> {
    const { consumer, signal } = this.parts;
    const deadline = performance.now() + HANDOVER_MS;
    while (this.reached < seq - 1) {
      const { ack_floor: floor } = await consumer.info();
      this.reached = Math.max(this.reached, floor.stream_seq, firstPlace - 1);
      if (this.reached >= seq - 1) return;
      if (performance.now() < deadline) await sleep(HANDOVER_LOOK_MS, undefined, { signal });
      else await this.readFromStream(Math.min(seq - 1, this.reached + IN_FLIGHT));
    }
  }

  /** These cannot be acknowledged until JetStream delivers them again. */
  private async readFromStream(last: number): Promise<void> {
    const storing: Promise<void>[] = [];
    for (let seq = this.reached + 1; seq <= last; seq++) {
      await this.whenRoom();
      const found = await this.parts.streams.getMessage(this.parts.stream, { seq });
      if (found)
        storing.push(
          this.hand(
            seq,
            found.data,
            headersOf(() => found.header),
          ),
        );
    }
    this.reached = last;
    await Promise.all(storing);
  }

  private async hand(
    seq: number,
    data: Uint8Array,
    headers: IncomingMessage['headers'],
    delivered?: JsMsg,
  ): Promise<void> {
    this.reached = Math.max(this.reached, seq);
    this.inHand.set(seq, delivered);
    const body = Buffer.from(data.buffer, data.byteOffset, data.byteLength);
    this.bytesInHand += body.length;
    try {
      await this.parts.take({ body, headers });
      this.inHand.get(seq)?.ack();
      this.inHand.delete(seq);
    } catch {
      // The session is ending. The message stays in hand, so that it is not acknowledged if it comes again.
    }
    this.bytesInHand -= body.length;
    this.onStored?.();
  }
}

/** The server lets through names of headers that the client refuses to read. The body may be whole all the same. */
function headersOf(decode: () => MsgHdrs | undefined): IncomingMessage['headers'] {
  try {
    return readHeaders(Array.from(decode() ?? [], ([name, values]) => [name, values[0]]));
  } catch {
    return {};
  }
}
