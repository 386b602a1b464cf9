import { AsyncLocalStorage } from 'node:async_hooks';
import type { PluginHost } from '../context/plugin-host.js';
import type { EventPlugin } from '../core/plugin.js';
import type { PublishOptions } from '../events/publication.js';
import type { TransactionLibrary } from './adapter-port.js';
import { Transaction } from './transaction.js';

/** Ties a publish to the transaction that was open at the time, however late its listeners are reached. */
export interface CapturedTransaction {
  readonly transaction: Transaction;
  /** The publish order. */
  readonly sequence: number;
}

/** Knows which transaction the running code is in. An app shares its parent's. */
export class TransactionScope implements EventPlugin {
  // Made by the first transaction: on Node 20 a storage in use slows every promise in the process.
  private storage: AsyncLocalStorage<Transaction | undefined> | undefined = undefined;
  /** About one for each connection. */
  private unfinished: Transaction[] = [];
  private readonly waitingHosts = new Set<PluginHost>();
  private sequence = 0;

  /** The scope becomes a plugin of the app only at the first transaction, so that until then a publish pays nothing. */
  serve(host: PluginHost): void {
    if (this.storage) host.use(this);
    else this.waitingHosts.add(host);
  }

  release(host: PluginHost): void {
    this.waitingHosts.delete(host);
  }

  capture(options: PublishOptions | undefined): CapturedTransaction | undefined {
    const named = options?.transaction;
    const transaction = named ? this.withHandle(named) : this.current();
    if (!transaction) return undefined;
    transaction.root.hasEvents = true;
    this.sequence++;
    return { transaction, sequence: this.sequence };
  }

  /** The last transaction that the running code has entered, even if that has ended or is suspended. */
  get innermost(): Transaction | undefined {
    return this.storage?.getStore();
  }

  begin(handle: unknown, parent: Transaction | undefined): Transaction {
    let enclosing = this.innermost;
    // A loop that starts each transaction from the last would otherwise keep them all alive.
    while (enclosing && !enclosing.root.isOpen) enclosing = enclosing.enclosing;
    const transaction = new Transaction(handle ?? parent?.handle, enclosing, parent);
    this.unfinished.push(transaction);
    return transaction;
  }

  enter<T>(transaction: Transaction | undefined, task: () => T): T {
    if (!this.storage) {
      this.storage = new AsyncLocalStorage();
      for (const host of this.waitingHosts) host.use(this);
      this.waitingHosts.clear();
    }
    return this.storage.run(transaction, task);
  }

  end(transaction: Transaction, succeeded: boolean): Promise<void> {
    this.unfinished = this.unfinished.filter((each) => each !== transaction);
    if (!transaction.root.hasEvents) return transaction.end(succeeded);
    return this.enter(transaction, () => transaction.end(succeeded));
  }

  /** Runs `task` outside every transaction, ours and the library's, and keeps the rest of the async context. */
  detach<T>(task: () => T): T {
    const { innermost } = this;
    return innermost ? this.enter(undefined, () => leaveLibraries(innermost, task)) : task();
  }

  disable(): void {
    this.storage?.disable();
  }

  /** The open transaction; with `connection`, the open one on that data source. */
  current(connection?: unknown): Transaction | undefined {
    for (let next = this.innermost; next; next = next.enclosing) {
      if (!next.libraries.every((library) => isCurrentOn(library, connection))) continue;
      // What outlives a savepoint is still in the transaction around it.
      let open: Transaction | undefined = next;
      while (open && !open.isOpen) open = open.parent;
      return open;
    }
    return undefined;
  }

  // A savepoint may share its handle with the transaction around it, so the caller's own come first, innermost first.
  withHandle(handle: unknown): Transaction | undefined {
    for (let next = this.innermost; next; next = next.enclosing) {
      if (next.handle === handle && this.unfinished.includes(next)) return next;
    }
    return this.unfinished.findLast((transaction) => transaction.handle === handle);
  }
}

function isCurrentOn(library: TransactionLibrary, connection: unknown): boolean {
  if (library.isCurrent?.() === false) return false;
  return !connection || !library.connection || connection === library.connection;
}

function leaveLibraries<T>(transaction: Transaction | undefined, task: () => T, index = 0): T {
  if (!transaction) return task();
  const library = transaction.libraries[index];
  if (!library) return leaveLibraries(transaction.enclosing, task);
  return library.leave(() => leaveLibraries(transaction, task, index + 1));
}
