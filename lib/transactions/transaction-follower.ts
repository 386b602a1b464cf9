import type { PluginHost } from '../context/plugin-host.js';
import type { OpenedTransaction } from '../orms/opened-transaction.js';
import { aBoolean, aFunction, checkOptions, checkValue } from '../support/check-options.js';
import type { AdapterCall, AdapterPort } from './adapter-port.js';
import { EventTransactions, type TransactionOptions } from './event-transactions.js';
import { FollowedClients } from './followed-clients.js';
import type { TransactionScope } from './transaction-scope.js';
import { type Beginning, type Open, WatchedCall, type Work } from './watched-call.js';

const ERROR_PREFIX = 'EventTransactions.run()';

/** The ways in which an app learns of a transaction: from `run`, from an adapter, or from a followed client. */
export class TransactionFollower extends EventTransactions implements AdapterPort {
  readonly clients = new FollowedClients((open, work) => {
    const describe = (opened: OpenedTransaction): Beginning => this.beginningOf(opened);
    return new WatchedCall(this.scope, this.limits, work, describe).run(open, 'library');
  });

  constructor(
    private readonly scope: TransactionScope,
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
    return new WatchedCall(this.scope, this.limits, work, (handle) => ({ handle, parent })).run(open, 'user');
  }

  override follow(client: object): void {
    this.clients.add('EventTransactions.follow()', client);
  }

  noteAdapterOf(client: unknown): void {
    this.clients.noteAdapterOf(client);
  }

  watchAdapter<Handle>({ open, work, savepointOn, libraryOf }: AdapterCall<Handle>): Promise<unknown> {
    const parent = savepointOn ? this.scope.current(savepointOn) : undefined;
    const describe = (handle: Handle): Beginning => ({ handle, parent, library: libraryOf(handle) });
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
