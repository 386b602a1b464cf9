import type { PluginHost } from '../context/plugin-host.js';
import type { EventPlugin } from '../core/plugin.js';
import type { PublishOptions } from '../events/publication.js';
import type { TransactionScope } from './transaction-scope.js';
import type { Transaction } from './transaction.js';

/** Ties a publish to the transaction that was open at the time, however late its listeners are reached. */
export interface CapturedTransaction {
  readonly transaction: Transaction | undefined;
  /** What the publish or `within` has named, if we know of no transaction by it. */
  readonly unknownHandle: unknown;
  /** The publish order. */
  readonly sequence: number;
  /** Set if it may belong to another transaction. */
  readonly doubt: ReturnType<TransactionScope['doubt']>;
}

/** Notes the transaction of each publish, for an app and its children. Until it is started, a publish pays nothing. */
export class TransactionCapture implements EventPlugin {
  private scope: TransactionScope | undefined = undefined;
  private readonly waitingHosts = new Set<PluginHost>();
  private sequence = 0;
  /** Otherwise only a transaction that the app has told us of counts. */
  followsAll = false;

  serve(host: PluginHost): void {
    if (this.scope) host.use(this);
    else this.waitingHosts.add(host);
  }

  release(host: PluginHost): void {
    this.waitingHosts.delete(host);
  }

  start(scope: TransactionScope): void {
    this.scope = scope;
    for (const host of this.waitingHosts) host.use(this);
    this.waitingHosts.clear();
  }

  /** The transaction of the running code. */
  current(): Transaction | undefined {
    return this.ifFollowed(this.scope?.current());
  }

  capture(options: PublishOptions | undefined): CapturedTransaction | undefined {
    const scope = this.scope!;
    const named = options?.transaction;
    if (named === null) return undefined;
    const transaction = named ? this.ifFollowed(scope.namedBy(named)) : this.current();
    const unknownHandle = transaction ? undefined : (named ?? scope.whereabouts.unknownHandle);
    const doubt = !named && this.followsAll ? scope.doubt() : undefined;
    if (!transaction && !unknownHandle && !doubt) return undefined;
    if (transaction) transaction.root.hasEvents = true;
    this.sequence++;
    return { transaction, unknownHandle, sequence: this.sequence, doubt };
  }

  detach<T>(task: () => T): T {
    return this.scope!.detach(task);
  }

  ifFollowed(transaction: Transaction | undefined): Transaction | undefined {
    return this.followsAll || transaction?.root.isDeclared ? transaction : undefined;
  }
}
