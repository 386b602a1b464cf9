import type { PluginHost } from '../context/plugin-host.js';
import type { OpenedTransaction } from '../orms/opened-transaction.js';
import { aBoolean, aFunction, checkOptions, checkValue } from '../support/check-options.js';
import { EventTransactions, type TransactionOptions } from './event-transactions.js';
import { FollowedClients } from './followed-clients.js';
import type { TransactionScope } from './transaction-scope.js';
import { type Beginning, type Open, WatchedCall, type Work } from './watched-call.js';

const ERROR_PREFIX = 'EventTransactions.run()';

/** The ways in which an app learns of a transaction: from `run`, from an adapter, or from a followed client. */
export class TransactionFollower extends EventTransactions {
  readonly clients = new FollowedClients((open, work) => {
    const describe = (opened: OpenedTransaction): Beginning => this.beginningOf(opened);
    return new WatchedCall(this.scope, this.limits, work, describe).run(open, 'library');
  });

  constructor(
    readonly scope: TransactionScope,
    private readonly limits: PluginHost['limits'],
  ) {
    super();
  }

  async run<Handle, Result>(
    open: Open<Handle, Result>,
    work: Work<Handle, Result>,
    options: TransactionOptions = {},
  ): Promise<Result> {
    checkValue(ERROR_PREFIX, 'open', open, aFunction);
    checkValue(ERROR_PREFIX, 'work', work, aFunction);
    checkOptions(ERROR_PREFIX, options, { savepoint: aBoolean });
    const parent = options.savepoint ? this.scope.current() : undefined;
    return this.watch(open, work, (handle) => ({ handle, parent }));
  }

  override follow(client: object): void {
    this.clients.add('EventTransactions.follow()', client);
  }

  watch<Handle, Result>(
    open: Open<Handle, Result>,
    work: Work<Handle, Result>,
    describe: (handle: Handle) => Beginning,
  ): Promise<Result> {
    return new WatchedCall(this.scope, this.limits, work, describe).run(open, 'user');
  }

  private beginningOf(opened: OpenedTransaction): Beginning {
    const { handle, savepointOf, context, isMock, isRolledBack } = opened;
    const parent = savepointOf ? this.scope.withHandle(savepointOf) : undefined;
    // The release of a savepoint in a transaction that nobody follows is no commit.
    const instead = savepointOf && !parent ? 'joined' : opened.instead;
    return { handle, instead, parent, library: context, isMock, isRolledBack };
  }
}
