import type {
  Beginning,
  CallbackBeginning,
  Connection,
  Dialect,
  Moments,
  TransactionWatcher,
  Work,
} from '../orms/moments.js';
import { entryOf } from '../support/maps.js';
import type { TransactionScope } from './transaction-scope.js';
import type { Transaction } from './transaction.js';
import { type Description, WatchedCall } from './watched-call.js';
import { WatchedConnection } from './watched-connection.js';

/** Takes what drivers and libraries report. A library's word counts only for a transaction that no driver has seen. */
export class TransactionReports implements TransactionWatcher, Description<CallbackBeginning> {
  private readonly connections = new WeakMap<object, Connection>();

  constructor(private readonly scope: TransactionScope) {}

  get seesContinuations(): boolean {
    return this.scope.seesContinuations;
  }

  get isInCall(): boolean {
    const { opening } = this.scope.whereabouts;
    return opening !== undefined && opening.hasCallback && opening.isWaiting;
  }

  connection(handle: object, dialect: Dialect): Connection {
    return entryOf(this.connections, handle, () => new WatchedConnection(this.scope, handle, dialect));
  }

  called(open: (work: Work) => PromiseLike<unknown>, work: Work): Promise<unknown> {
    return new WatchedCall(this.scope, work, this).run(open, 'library');
  }

  opening<T>(call: (begun: (beginning: Beginning) => Moments | undefined) => T): T {
    return this.scope.open(false, (opening) =>
      call((beginning) => {
        const seen = opening.begun?.isOpen ? opening.begun : undefined;
        seen?.describe(beginning);
        const moments = seen ? withoutOutcome(seen) : this.begun(beginning);
        opening.isWaiting = false;
        return moments;
      }),
    );
  }

  readonly begun = (beginning: Beginning): Moments | undefined => {
    const parent = this.parentOf(beginning);
    if (beginning.savepointOf && !parent) return undefined;
    const transaction = this.scope.begin(beginning, parent);
    this.scope.continueIn(transaction.root);
    return transaction;
  };

  beginningOf(beginning: CallbackBeginning): CallbackBeginning {
    return beginning;
  }

  parentOf({ savepointOf }: Beginning): Transaction | undefined {
    const named = savepointOf ? this.scope.namedBy(savepointOf) : undefined;
    return named?.hasEnded ? undefined : named;
  }
}

function withoutOutcome(transaction: Transaction): Moments {
  return {
    isSeenByDriver: true,
    enter: (task) => transaction.enter(task),
    aboutToCommit: () => transaction.aboutToCommit(),
    ended() {
      transaction.isLostUnnoticed = false;
    },
    hold: (reason) => transaction.hold(reason),
  };
}
