import { IN_FLIGHT, IN_FLIGHT_BYTES, type IncomingMessage, type Take } from '../../transport.js';

/** The messages that `take` has, from all partitions. */
export class Hand {
  /** For each message, the function that stops the wait for it. */
  private readonly inHand = new Set<(reason: unknown) => void>();
  private bytes = 0;
  private readonly waiting: (() => void)[] = [];

  constructor(
    private readonly take: Take,
    private readonly signal: AbortSignal,
  ) {
    // The consumer leaves its group only after its batches, and a store that is away may take long to say so.
    signal.addEventListener('abort', () => this.inHand.forEach((drop) => drop(signal.reason)));
  }

  get isFull(): boolean {
    return this.inHand.size >= IN_FLIGHT || this.bytes >= IN_FLIGHT_BYTES;
  }

  /** Resolves when a message has left, after which another partition may be first to fill its place. */
  whenOneLeaves(): Promise<void> {
    return new Promise((resolve) => this.waiting.push(resolve));
  }

  async add(message: IncomingMessage): Promise<void> {
    this.signal.throwIfAborted();
    let drop!: (reason: unknown) => void;
    this.bytes += message.body.length;
    try {
      await new Promise<void>((resolve, reject) => {
        drop = reject;
        this.inHand.add(drop);
        this.take(message).then(resolve, reject);
      });
    } finally {
      this.inHand.delete(drop);
      this.bytes -= message.body.length;
      for (const wake of this.waiting.splice(0)) wake();
    }
  }
}
