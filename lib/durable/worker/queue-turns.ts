import type { Supply } from '../store/dispatch/exchange.js';

export interface QueueMember {
  takeTurn(): void;
}

/**
 * The slots that the listeners of a queue share on this instance. Those that may have work stand in line, and only the
 * first claims. So what one listener frees goes to the next, and a backlog holds up no other.
 */
export class QueueTurns {
  running = 0;
  private readonly line = new Set<QueueMember>();
  private claiming: QueueMember | undefined;

  constructor(private readonly concurrency = Infinity) {}

  /** For a member that has `wanted` free slots of its own. With any, it has to call `claimed` when it knows the result. */
  slotsFor(member: QueueMember, wanted: number): number {
    if (wanted === 0) {
      this.leave(member);
      return 0;
    }
    this.line.add(member);
    if (this.claiming || this.running >= this.concurrency) return 0;
    if (this.first !== member) {
      this.callFirst();
      return 0;
    }
    this.claiming = member;
    return Math.min(wanted, this.concurrency - this.running);
  }

  /** With no `supply`, its exchange has failed. */
  claimed(member: QueueMember, supply: Supply | undefined): void {
    this.claiming = undefined;
    // It stays first until the queue's limits let it have some.
    if (supply?.rest?.isForQueue && supply.claimed.length === 0) return;
    this.line.delete(member);
    if (supply?.isFull || supply?.rest?.isForQueue) this.line.add(member);
    this.callFirst();
  }

  /** For when a slot, or a place in the queue's limits, may have been freed. */
  callFirst(): void {
    if (this.running < this.concurrency) this.first?.takeTurn();
  }

  leave(member: QueueMember): void {
    const wasFirst = this.first === member;
    this.line.delete(member);
    if (wasFirst) this.callFirst();
  }

  private get first(): QueueMember | undefined {
    return this.line.values().next().value;
  }
}
