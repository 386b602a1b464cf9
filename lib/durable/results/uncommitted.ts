import { setTimeout } from 'node:timers';
import type { FollowedTransaction } from '../../transactions/transaction-port.js';

interface Entry {
  readonly transaction: FollowedTransaction;
  readonly ended: Promise<void>;
}

/** The deliveries that this process has submitted in transactions, and of which the store knows nothing until the commit. */
export class Uncommitted {
  private readonly entries = new Map<string, Entry>();

  constructor(
    /** How long a rollback is remembered. After that, the age of the id tells as much. */
    private readonly memoryMs: number,
    private readonly onEnded: () => void,
  ) {}

  add(id: string, transaction: FollowedTransaction): void {
    let end!: () => void;
    const ended = new Promise<void>((resolve) => {
      end = resolve;
    });
    this.entries.set(id, { transaction, ended });
    void transaction.whenEnded((outcome) => {
      if (outcome === 'rolled back') setTimeout(() => this.entries.delete(id), this.memoryMs).unref();
      else this.entries.delete(id);
      end();
      this.onEnded();
      return Promise.resolve();
    });
  }

  stateOf(id: string): 'open' | 'rolled back' | undefined {
    const entry = this.entries.get(id);
    return entry && (entry.transaction.isRolledBack ? 'rolled back' : 'open');
  }

  isOpenIn(id: string, current: FollowedTransaction | undefined): boolean {
    return this.stateOf(id) === 'open' && this.entries.get(id)!.transaction.root === current?.root;
  }

  async whenEnded(id: string): Promise<void> {
    if (this.stateOf(id) === 'open') await this.entries.get(id)!.ended;
  }
}
