import type { PluginHost } from '../context/plugin-host.js';
import { aBoolean, aFunction, checkOptions, checkValue } from '../support/check-options.js';
import { logWarning } from '../support/log.js';
import { isAborted } from './aborted-transaction.js';
import { EventTransactions, type TransactionOptions } from './event-transactions.js';
import type { Transaction, TransactionLibrary } from './transaction.js';
import type { TransactionScope } from './transaction-scope.js';

const PLACE = 'EventTransactions.run()';

/** Watches a library's transaction from outside and from inside its callback, and so learns how it ended. */
export class TransactionFollower extends EventTransactions {
  constructor(
    readonly scope: TransactionScope,
    private readonly limits: PluginHost['limits'],
  ) {
    super();
  }

  async run<Handle, Result>(
    open: (work: (handle: Handle) => Promise<Result>) => PromiseLike<Result>,
    work: (handle: Handle) => Result | PromiseLike<Result>,
    options: TransactionOptions = {},
  ): Promise<Result> {
    checkValue(PLACE, 'open', open, aFunction);
    checkValue(PLACE, 'work', work, aFunction);
    checkOptions(PLACE, options, { savepoint: aBoolean });
    return this.follow(open, work, options.savepoint ? this.scope.current() : undefined);
  }

  async follow<Handle, Result>(
    open: (work: (handle: Handle) => Promise<Result>) => PromiseLike<Result>,
    work: (handle: Handle) => Result | PromiseLike<Result>,
    parent: Transaction | undefined,
    libraryFor?: (handle: Handle) => TransactionLibrary,
  ): Promise<Result> {
    // A library may call the work again after a conflict. Only the last attempt can have committed.
    const attempts: Transaction[] = [];
    let sound: Transaction | undefined;
    let committed: Transaction | undefined;
    let workEnded = false;
    let openerSettled = false;
    const attempt = async (transaction: Transaction, handle: Handle): Promise<Result> => {
      try {
        const value = await work(handle);
        if (await this.prepare(transaction)) sound = transaction;
        // Its events have counted as rolled back, so it must not commit.
        if (openerSettled) throw notAwaited();
        return value;
      } finally {
        await transaction.stopWriting();
        workEnded = true;
      }
    };
    try {
      const result = await open((handle) => {
        if (openerSettled) return Promise.reject(notAwaited());
        const transaction = this.scope.begin(handle, parent, libraryFor?.(handle));
        attempts.push(transaction);
        sound = undefined;
        return this.scope.enter(transaction, () => attempt(transaction, handle));
      });
      if (!workEnded) throw notAwaited();
      committed = sound;
      return result;
    } finally {
      openerSettled = true;
      for (const each of attempts) await this.scope.end(each, each === committed);
    }
  }

  /** False if the commit is bound to roll back. */
  private async prepare(transaction: Transaction): Promise<boolean> {
    await transaction.beforeCommit(this.limits);
    // Never set for a savepoint, whose release fails by itself in an aborted transaction.
    if (!transaction.hasEvents || !(await isAborted(transaction.handle))) return true;
    logWarning(
      'A transaction is rolled back although its work succeeded, because an SQL error in it was swallowed. ' +
        'Its AFTER_COMMIT and durable listeners will not run. Let the error through, or use a savepoint.',
    );
    return false;
  }
}

function notAwaited(): Error {
  return new Error(
    `${PLACE}: the function that opens the transaction settled before the work had finished. ` +
      'Return the promise of your library from it: (work) => dataSource.transaction(work).',
  );
}
