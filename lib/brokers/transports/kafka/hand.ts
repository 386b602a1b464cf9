import { IN_FLIGHT, IN_FLIGHT_BYTES, type IncomingMessage, type Take } from '../../transport.js';

/** The messages that `take` has, from all partitions. */
export class Hand {
  private count = 0;
  private bytes = 0;
  private readonly waiting: (() => void)[] = [];

  constructor(private readonly take: Take) {}

  get isFull(): boolean {
    return this.count >= IN_FLIGHT || this.bytes >= IN_FLIGHT_BYTES;
  }

  /** Resolves when a message has left, after which another partition may be first to fill its place. */
  whenOneLeaves(): Promise<void> {
    return new Promise((resolve) => this.waiting.push(resolve));
  }

  async add(message: IncomingMessage): Promise<void> {
    this.count++;
    this.bytes += message.body.length;
    try {
      await this.take(message);
    } finally {
      this.count--;
      this.bytes -= message.body.length;
      for (const wake of this.waiting.splice(0)) wake();
    }
  }
}
