import { AsyncLocalStorage } from 'node:async_hooks';
import { type Ticket, Transaction, type TransactionLibrary } from './transaction.js';

/** Knows which transaction the running code is in. An app shares its parent's. */
export class TransactionScope {
  // Made by the first transaction: on Node 20 a storage in use slows every promise in the process.
  private storage: AsyncLocalStorage<Transaction | undefined> | undefined = undefined;
  private sequence = 0;

  takeTicket(): Ticket | undefined {
    return this.storage && this.current()?.ticket(this.sequence++);
  }

  begin(
    handle: unknown,
    parent: Transaction | undefined,
    library: TransactionLibrary | undefined,
  ): Transaction {
    let enclosing = this.storage?.getStore();
    // A loop that starts each transaction from the last would otherwise keep them all alive.
    while (enclosing && !enclosing.root.isOpen) enclosing = enclosing.enclosing;
    return new Transaction(handle ?? parent?.handle, enclosing, parent, library);
  }

  enter<T>(transaction: Transaction, task: () => T): T {
    return (this.storage ??= new AsyncLocalStorage()).run(transaction, task);
  }

  /** Runs `task` outside every transaction, ours and the library's, and keeps the rest of the async context. */
  detach<T>(task: () => T): T {
    const leaving = (transaction: Transaction | undefined): T => {
      if (!transaction) return task();
      const next = (): T => leaving(transaction.enclosing);
      return transaction.library ? transaction.library.leave(next) : next();
    };
    const innermost = this.storage?.getStore();
    return innermost ? this.storage!.run(undefined, leaving, innermost) : task();
  }

  close(): void {
    this.storage?.disable();
  }

  /** The open transaction; with `connection`, the open one on that data source. */
  current(connection?: unknown): Transaction | undefined {
    for (let next = this.storage?.getStore(); next; next = next.enclosing) {
      const { library } = next;
      if (library && (!library.isCurrent() || (connection && connection !== library.connection))) continue;
      // What outlives a savepoint is still in the transaction around it.
      let open: Transaction | undefined = next;
      while (open && !open.isOpen) open = open.parent;
      return open;
    }
    return undefined;
  }
}
