import type { PluginHost } from '../context/plugin-host.js';
import { isAborted } from '../orms/aborted-transaction.js';
import type { OpenedTransaction } from '../orms/opened-transaction.js';
import { logWarning } from '../support/log.js';
import { DONE } from '../support/promises.js';
import type { TransactionLibrary } from './adapter-port.js';
import type { Transaction } from './transaction.js';
import type { TransactionScope } from './transaction-scope.js';

export type Open<Argument, Result> = (work: (argument: Argument) => Promise<Result>) => PromiseLike<Result>;
export type Work<Argument, Result> = (argument: Argument) => Result | PromiseLike<Result>;

/** What has begun when a library calls the work. */
export interface Beginning extends Pick<OpenedTransaction, 'handle' | 'instead' | 'isMock' | 'isRolledBack'> {
  /** The transaction that this is a savepoint of. */
  readonly parent?: Transaction;
  readonly library?: TransactionLibrary;
}

/**
 * Watches one transaction call from outside and from inside its callback, and so learns how it ended.
 * Every transaction of a followed client passes here, so one without events awaits nothing of ours.
 */
export class WatchedCall<Argument, Result> {
  private readonly around: Transaction | undefined;
  /** A library may call the work again after a conflict. Only the last attempt can have committed. */
  private readonly attempts: Transaction[] = [];
  /** The attempt that has come as far as its commit. */
  private sound: Transaction | undefined = undefined;
  /** Set if the opener has called a followed client, whose own watch sees to the transaction. */
  private shared: Transaction | undefined = undefined;
  private workEnded = false;
  private openerSettled = false;

  constructor(
    private readonly scope: TransactionScope,
    private readonly limits: PluginHost['limits'],
    private readonly work: Work<Argument, Result>,
    private readonly describe: (argument: Argument) => Beginning,
  ) {
    this.around = scope.innermost;
  }

  /** A library's own call may succeed without the work, as a mock does. From a user's opener that is a mistake. */
  async run(open: Open<Argument, Result>, opener: 'library' | 'user'): Promise<Result> {
    let committed: Transaction | undefined;
    const outer = this.around?.successor;
    if (outer) outer.nestedCalls++;
    try {
      // A write that nobody awaits must not land in this call's savepoint.
      if (outer?.writing) await outer.writing;
      const result = await open((argument) => this.begin(argument));
      const isUnfinished = this.shared ? this.shared.isOpen : !this.workEnded;
      if (isUnfinished && opener === 'user') throw notAwaited();
      committed = this.sound;
      return result;
    } finally {
      this.openerSettled = true;
      if (outer) outer.nestedCalls--;
      for (const each of this.attempts) {
        const ending = this.scope.end(each, each === committed);
        if (ending !== DONE) await ending;
      }
    }
  }

  private begin(argument: Argument): Promise<Result> {
    if (this.openerSettled) return Promise.reject(notAwaited());
    const { scope } = this;
    const beginning = this.describe(argument);
    if (beginning.instead) {
      const task = async (): Promise<Result> => this.work(argument);
      return beginning.instead === 'suspended' ? scope.enter(undefined, task) : task();
    }
    this.shared = this.begunByOpener(beginning.handle);
    const transaction = this.shared ?? scope.begin(beginning.handle, beginning.parent);
    if (beginning.library) transaction.addLibrary(beginning.library);
    if (this.shared) return this.share(transaction, argument);
    this.attempts.push(transaction);
    this.sound = undefined;
    return scope.enter(transaction, () => this.attempt(transaction, beginning, argument));
  }

  private begunByOpener(handle: unknown): Transaction | undefined {
    const { innermost } = this.scope;
    if (innermost === this.around || !innermost?.isOpen) return undefined;
    return innermost.handle === handle ? innermost : undefined;
  }

  private async attempt(transaction: Transaction, beginning: Beginning, argument: Argument): Promise<Result> {
    try {
      const value = await this.work(argument);
      let canCommit = !beginning.isRolledBack?.();
      if (canCommit && transaction.root.hasEvents) canCommit = await this.prepare(transaction, beginning);
      // Its events have counted as rolled back, so it must not commit.
      if (this.openerSettled) throw notAwaited();
      if (canCommit) this.sound = transaction;
      return value;
    } finally {
      const writing = transaction.stopWriting();
      if (writing !== DONE) await writing;
      this.workEnded = true;
    }
  }

  private async share(transaction: Transaction, argument: Argument): Promise<Result> {
    const value = await this.work(argument);
    // Already here, since the opener may have put an async context around the work that the listeners need too.
    if (transaction.hasEvents) await this.beforeCommit(transaction, true);
    if (this.openerSettled && transaction.isOpen) throw notAwaited();
    return value;
  }

  /** False if the commit is bound to roll back. */
  private async prepare(transaction: Transaction, { isMock }: Beginning): Promise<boolean> {
    await this.beforeCommit(transaction, false);
    // Never set for a savepoint, whose release fails by itself in an aborted transaction.
    if (!transaction.hasEvents || isMock || !(await isAborted(transaction.handle))) return true;
    logWarning(
      'A transaction is rolled back although its work succeeded, because an SQL error in it was swallowed. ' +
        'Its AFTER_COMMIT and durable listeners will not run. Let the error through, or use a savepoint.',
    );
    return false;
  }

  private beforeCommit(transaction: Transaction, moreWorkFollows: boolean): Promise<void> {
    const task = (): Promise<void> => transaction.beforeCommit(this.limits, moreWorkFollows);
    return transaction.libraries.find((library) => library.reenter !== undefined)?.reenter?.(task) ?? task();
  }
}

function notAwaited(): Error {
  return new Error(
    'EventTransactions.run(): the function that opens the transaction settled before the work had finished. ' +
      'Return the promise of your library from it: (work) => dataSource.transaction(work).',
  );
}
