import { aBoolean, aFunction, checkOptions, checkValue } from '../support/check-options.js';
import { publishRules } from '../events/publication.js';
import { isThenable } from '../support/promises.js';
import type { AdapterCall, AdapterPort } from './adapter-port.js';
import { EventTransactions, type TransactionOptions } from './event-transactions.js';
import type { Following } from './following.js';
import { type Open, WatchedCall, type Work } from './watched-call.js';

const RUN = 'EventTransactions.run()';
const WITHIN = 'EventTransactions.within()';

/** The ways in which an app tells us of a transaction, or of the one that its code is in. */
export class TransactionFollower extends EventTransactions implements AdapterPort {
  constructor(private readonly following: Following) {
    super();
  }

  follow(client: object): void {
    this.following.add('EventTransactions.follow()', client);
  }

  async run<Handle, Result>(
    open: Open<Handle, Result>,
    work: Work<Handle, Result>,
    options: TransactionOptions = {},
  ): Promise<Result> {
    checkValue(RUN, 'open', open, aFunction);
    checkValue(RUN, 'work', work, aFunction);
    checkOptions(RUN, options, { savepoint: aBoolean });
    const { scope } = this.following;
    if (!scope) return open(async (handle) => work(handle));
    const around = options.savepoint ? scope.current() : undefined;
    const call = new WatchedCall(scope, work, {
      beginningOf: (handle) => ({ handle, isDeclared: true }),
      parentOf: ({ handle }) => around ?? (options.savepoint && handle ? scope.namedBy(handle) : undefined),
    });
    return call.run(open, 'user');
  }

  within<Result>(handle: unknown, work: () => PromiseLike<Result>): Promise<Result>;
  within<Result>(handle: unknown, work: () => Result): Result;
  within(handle: unknown, work: () => unknown): unknown {
    checkValue(WITHIN, 'handle', handle, publishRules.transaction);
    checkValue(WITHIN, 'work', work, aFunction);
    if (handle instanceof Promise)
      throw new TypeError(
        `${WITHIN}: "handle" is a promise. Await it, and pass the transaction that it gives.`,
      );
    const start = (): unknown => {
      const result = work();
      // A query builder runs only when it is awaited, which its caller would do outside.
      return isThenable(result) ? Promise.resolve(result) : result;
    };
    const { scope } = this.following;
    if (!scope) return start();
    if (handle === null) return scope.suspend(start);
    const transaction = scope.namedBy(handle);
    if (!transaction) return scope.suspend(start, handle);
    transaction.root.isDeclared = true;
    return transaction.enter(start);
  }

  async watchAdapter<Handle>({ open, work, savepointOn, libraryOf }: AdapterCall<Handle>): Promise<unknown> {
    const { scope } = this.following;
    if (!scope) return open(() => Promise.resolve(work()));
    const parent = savepointOn ? scope.current(savepointOn) : undefined;
    const call = new WatchedCall<Handle, unknown>(scope, work, {
      beginningOf: (handle) => ({ handle, context: libraryOf(handle), isDeclared: true }),
      parentOf: () => parent,
    });
    return call.run(open, 'user');
  }
}
