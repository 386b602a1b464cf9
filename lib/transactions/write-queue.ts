import { AsyncResource } from 'node:async_hooks';
import { DONE } from '../support/promises.js';
import type { OpenTransaction, Write, WriteTurn } from './transaction-port.js';

/** The transaction or savepoint that a publish was made in. */
interface Origin extends OpenTransaction {
  readonly root: { readonly isOpen: boolean };
  readonly successor: Origin;
  readonly isOpen: boolean;
  readonly nestedCalls: number;
}

interface Turn {
  readonly origin: Origin;
  readonly hurry: () => Promise<void>;
  write?: Write;
}

/**
 * Keeps the writes of a transaction and its savepoints in publish order. A write never waits for an earlier publish,
 * whose listener may be waiting for it: it is put off until the commit.
 */
export class WriteQueue {
  private readonly turns = new Set<Turn>();
  private isFlushing = false;

  get isEmpty(): boolean {
    return this.turns.size === 0;
  }

  reserve(origin: Origin, hurry: () => Promise<void>): WriteTurn {
    const publisherContext = new AsyncResource('WriteTurn');
    const turn: Turn = { origin, hurry: () => publisherContext.runInAsyncScope(hurry) };
    this.turns.add(turn);
    return {
      take: (write) => this.take(turn, write),
      pass: () => {
        if (!turn.write) this.turns.delete(turn);
      },
    };
  }

  async flush(): Promise<void> {
    this.isFlushing = true;
    for (const turn of this.turns) {
      // That error is its publisher's, who gets it in the end.
      if (!turn.write) await turn.hurry().catch(() => {});
      this.turns.delete(turn);
      if (turn.write) await writeIn(turn.origin.successor, turn.write);
    }
    this.isFlushing = false;
  }

  private take(turn: Turn, write: Write): Promise<void> {
    if (!this.turns.has(turn)) return DONE;
    const transaction = turn.origin.successor;
    const [first] = this.turns;
    // A write during a nested call would land in its savepoint, and be lost if that rolled back.
    const isFree = transaction.isOpen && transaction.nestedCalls === 0;
    if (transaction.root.isOpen && (this.isFlushing || first !== turn || !isFree)) {
      turn.write = write;
      return DONE;
    }
    this.turns.delete(turn);
    return writeIn(transaction, write);
  }
}

function writeIn(transaction: Origin, write: Write): Promise<void> {
  return transaction.isOpen ? transaction.join(() => write(transaction)) : write(undefined);
}
