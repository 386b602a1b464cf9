import { AsyncLocalStorage } from 'node:async_hooks';
import { channel } from 'node:diagnostics_channel';
import type { Beginning } from '../orms/moments.js';
import { TRANSACTION_CHANNEL } from '../orms/postgres-js.js';
import type { TransactionLibrary } from './adapter-port.js';
import { Continuations } from './continuations.js';
import {
  entering,
  findIn,
  joining,
  NOWHERE,
  type Opening,
  type Whereabouts,
  type Probe,
} from './whereabouts.js';
import { type Surroundings, Transaction } from './transaction.js';

/** Knows which transaction the running code is in, and which one a handle stands for. All apps of a process share one. */
export class TransactionScope implements Surroundings {
  // On Node 20 a storage slows every promise in the process, from its first `run`.
  private readonly storage = new AsyncLocalStorage<Whereabouts>();
  /** About one for each connection. */
  private readonly unfinished = new Set<Transaction>();
  private readonly postgresJs = channel(TRANSACTION_CHANNEL);
  private continuations: Continuations<Whereabouts> | undefined = undefined;
  private onFinished: (() => void) | undefined = undefined;
  /** The number of the last transaction or savepoint that has begun. */
  private lastNumber = 0;

  get whereabouts(): Whereabouts {
    return this.storage.getStore() ?? NOWHERE;
  }

  get seesContinuations(): boolean {
    return this.continuations?.areSeen ?? false;
  }

  /** Whether a commit that is still to come has work for us. */
  get hasEvents(): boolean {
    return [...this.unfinished].some((root) => root.hasEvents);
  }

  /** From now on, code is also in a transaction whose beginning or statement it has awaited. */
  followContinuations(): void {
    // Before Node 24 this enables the hook of async_hooks, which has to come ahead of ours.
    this.storage.run(NOWHERE, () => {});
    this.postgresJs.bindStore(this.storage, (call) => ({
      ...this.whereabouts,
      unfollowedCall: call as object,
    }));
    this.continuations ??= new Continuations({
      held: () => {
        const whereabouts = this.storage.getStore();
        return whereabouts && whereabouts.joined.length > 0 ? whereabouts : undefined;
      },
      take: ({ joined }) => {
        for (const root of joined) this.continueIn(root);
      },
    });
  }

  /** `listener` is called after each transaction. */
  whenFinished(listener: () => void): void {
    this.onFinished = listener;
  }

  close(): void {
    this.continuations?.close();
    this.continuations = undefined;
    this.postgresJs.unbindStore(this.storage);
    this.storage.disable();
  }

  begin(beginning: Beginning, parent: Transaction | undefined): Transaction {
    this.lastNumber++;
    const transaction = new Transaction(this, this.lastNumber, beginning, parent);
    if (!parent) this.unfinished.add(transaction);
    for (let { opening } = this.whereabouts; opening?.isWaiting; opening = opening.outer)
      opening.begun = transaction;
    return transaction;
  }

  forget(root: Transaction): void {
    this.unfinished.delete(root);
    if (this.unfinished.size === 0) this.continuations?.endPassing();
    this.onFinished?.();
  }

  /** The transaction of the running code; with `connection`, the one on that data source. */
  current(connection?: unknown): Transaction | undefined {
    const whereabouts = this.storage.getStore();
    return findIn(whereabouts, (each, isNamed) => !each.root.hasEnded && counts(each, isNamed, connection))
      ?.receiver;
  }

  /** Why the running code may be in another transaction than `current` says, if it may. */
  doubt(): 'broken off' | 'unfollowed client' | 'no promise hooks' | undefined {
    const { whereabouts } = this;
    const { since, unfollowedCall } = whereabouts;
    const own = findIn(
      whereabouts,
      (each, isNamed) => (!each.root.hasEnded || each.root.isBrokenOff) && counts(each, isNamed),
    );
    if (own?.root.isBrokenOff) return 'broken off';
    if (unfollowedCall?.outcome === null) return 'unfollowed client';
    if (this.seesContinuations) return undefined;
    // A transaction with no callback then leaves no trace in the code that uses it.
    const isRival = (root: Transaction): boolean => root.number > since && root.isOpen && !root.hasCallback;
    return [...this.unfinished].some(isRival) ? 'no promise hooks' : undefined;
  }

  // A savepoint may share its handle with the transaction around it, so the caller's own come first, innermost first.
  namedBy(handle: unknown): Transaction | undefined {
    const own = findIn(
      this.whereabouts,
      (transaction) => !transaction.hasEnded && transaction.isNamedBy(handle),
    );
    if (own) return own.receiver;
    let found: Transaction | undefined;
    for (const root of this.unfinished) {
      const named = root.savepoints.findLast((each) => each.isNamedBy(handle)) ?? root;
      // One that has committed is still named by the library's after-commit hooks.
      if (named.isNamedBy(handle) && !root.isRolledBack) found = named.receiver ?? root;
    }
    return found;
  }

  /** For the running continuation of a promise, what it calls, and what waits for it. */
  continueIn(root: Transaction): void {
    if (!this.seesContinuations) return;
    const { whereabouts } = this;
    const next = joining(whereabouts, root);
    if (next === whereabouts) return;
    this.continuations!.beginPassing();
    this.storage.enterWith(next);
  }

  /** For the callback of the call that `opening` stands for. What the callback begins is not that call's. */
  enter<T>(transaction: Transaction, opening: Opening, task: () => T): T {
    const whereabouts = entering(this.whereabouts, transaction, false, this.lastNumber);
    return this.storage.run({ ...whereabouts, opening: opening.outer }, task);
  }

  /** For code that names its transaction. It stays in a savepoint of that one, if it is in one. */
  join<T>(transaction: Transaction, task: () => T): T {
    const here = this.current();
    const isInside = here?.root === transaction.root && here.number >= transaction.number;
    return this.storage.run(
      entering(this.whereabouts, isInside ? here : transaction, true, this.lastNumber),
      task,
    );
  }

  /** Runs `task` outside every transaction that has begun by now, or in that of a handle which we do not know. */
  suspend<T>(task: () => T, unknownHandle?: unknown): T {
    const librariesAside = librariesOf(this.whereabouts);
    return this.storage.run({ ...NOWHERE, since: this.lastNumber, unknownHandle, librariesAside }, task);
  }

  /** Runs `task` outside every transaction, ours and the library's, and keeps the rest of the async context. */
  detach<T>(task: () => T): T {
    const { whereabouts } = this;
    if (whereabouts === NOWHERE && this.unfinished.size === 0) return task();
    return this.storage.run({ ...NOWHERE, since: this.lastNumber }, () =>
      leaveAll(librariesOf(whereabouts), task),
    );
  }

  /** Runs a call that begins a transaction or a savepoint. */
  open<T>(hasCallback: boolean, call: (opening: Opening) => T): T {
    const { whereabouts } = this;
    const outer = whereabouts.opening?.isWaiting ? whereabouts.opening : undefined;
    const opening: Opening = {
      hasCallback,
      since: this.lastNumber,
      begun: undefined,
      isWaiting: true,
      outer,
    };
    return this.storage.run({ ...whereabouts, opening }, call, opening);
  }

  /** Runs what a `COMMIT` waits for. */
  prepare<T>(root: Transaction, task: () => T): T {
    return this.storage.run({ ...this.whereabouts, preparing: root }, task);
  }

  /** `send` sends a probe. Whoever waits for it does not join its transaction. */
  probe<T>(probe: Probe, send: () => T): T {
    return this.storage.run({ ...NOWHERE, since: Infinity, probe }, send);
  }
}

/** False where a library has suspended the transaction, or if that is on another data source than `connection`. */
function counts(transaction: Transaction, isNamed: boolean, connection?: unknown): boolean {
  for (const library of transaction.libraries) {
    if (!isNamed && library.isCurrent?.() === false) return false;
    if (connection && library.connection && connection !== library.connection) return false;
  }
  return true;
}

function librariesOf(whereabouts: Whereabouts): TransactionLibrary[] {
  const libraries = new Set(whereabouts.librariesAside);
  findIn(whereabouts, (transaction) => {
    for (const library of transaction.libraries) libraries.add(library);
    return false;
  });
  return [...libraries];
}

function leaveAll<T>(libraries: readonly TransactionLibrary[], task: () => T, index = 0): T {
  const library = libraries[index];
  return library ? library.leave(() => leaveAll(libraries, task, index + 1)) : task();
}
