import type { ModulesContainer } from '@nestjs/core';
import type { PluginHost } from '../context/plugin-host.js';
import type { EventPlugin } from '../core/plugin.js';
import { labelOf } from '../events/named-event.js';
import type { Publication } from '../events/publication.js';
import { filtered } from '../listeners/listener-filters.js';
import type { Listener } from '../listeners/listener.js';
import type { TransactionPhase } from '../listeners/transaction-phase.js';
import { sendProbe } from '../orms/aborted-transaction.js';
import { logWarning } from '../support/log.js';
import { andFinally, DONE, once } from '../support/promises.js';
import { Following } from './following.js';
import type { Probe } from './whereabouts.js';
import { TransactionCapture } from './transaction-capture.js';
import type { TransactionPort } from './transaction-port.js';
import type { Transaction } from './transaction.js';

type Task = () => Promise<void>;

const DOUBTS = {
  'broken off':
    'its transaction has been rolled back already, as by a lost connection, a deadlock or a timeout. Run the work ' +
    'again in a new transaction. For an event that is to outlive the rollback, pass { transaction: null }.',
  'unfollowed client':
    'it is in a transaction of a postgres.js client that is not among the providers. Put that client in the option ' +
    '"follow", or pass it to EventTransactions.follow().',
  'no promise hooks':
    'a transaction with no callback is open, and this runtime has no promise hooks to tell whether the publish ' +
    'belongs to it. Use EventTransactions.within(handle, work) or the option "transaction", with null for none.',
};

/** Puts `phase` listeners off, and tells other features which transaction a publish belongs to. */
export class TransactionPlugin implements EventPlugin, TransactionPort {
  readonly following: Following;
  private readonly capturing: TransactionCapture;

  constructor(
    private readonly host: PluginHost,
    parent: TransactionPlugin | undefined,
    follow: readonly unknown[] | undefined,
    modules: ModulesContainer,
  ) {
    this.capturing = parent?.capturing ?? new TransactionCapture();
    this.capturing.serve(host);
    this.following = new Following(follow, modules, this.capturing);
    // Its clients may open the transactions whose events the parent's listeners wait for.
    if (parent?.capturing.followsAll) this.demand();
    host.use(this);
    host.use(this.following);
  }

  demand(): void {
    this.following.demand();
  }

  current(): Transaction | undefined {
    const transaction = this.capturing.current();
    return transaction?.isOpen ? transaction : undefined;
  }

  transactionOf(publication: Publication): Transaction | undefined {
    const captured = publication.capturedBy(this.capturing);
    if (captured?.doubt)
      throw new Error(`Cannot publish ${labelOf(publication.bare)}: ${DOUBTS[captured.doubt]}`);
    return captured?.transaction;
  }

  unknownHandleOf(publication: Publication): unknown {
    const captured = publication.capturedBy(this.capturing);
    return captured ? captured.unknownHandle : (publication.options?.transaction ?? undefined);
  }

  async identify(handle: unknown): Promise<Transaction | 'no transaction' | 'unseen'> {
    const scope = this.capturing.followsAll ? this.following.scope : undefined;
    const probe: Probe = { isSeen: false, transaction: undefined };
    await scope?.probe(probe, async () => {
      try {
        await sendProbe(handle);
      } catch {
        // It has been seen on its way, or the write through the handle will fail too.
      }
    });
    const { isSeen, transaction } = probe;
    if (!transaction) return isSeen ? 'no transaction' : 'unseen';
    transaction.describe({ handle });
    transaction.hasEvents = true;
    return transaction.receiver ?? transaction;
  }

  route(unfiltered: Listener): Listener | undefined {
    const { phase, fallbackExecution } = unfiltered.options;
    if (!phase) return undefined;
    this.demand();
    // The condition is asked when the phase has come, as in Spring.
    const listener = filtered(unfiltered);
    const skip = once((publication: Publication) => warnOfSkip(listener, phase, publication));
    const invoke = (event: unknown, publication: Publication): Promise<void> => {
      const inside: Task = () => this.host.call(listener, event, publication);
      const outside: Task = () => this.host.callDetached(listener, event, publication);
      const whenMissed: Task = fallbackExecution ? outside : () => skip(publication);
      const whenDue = phase === 'BEFORE_COMMIT' ? inside : outside;
      const deferTo = (origin: Transaction | string | undefined): Promise<void> => {
        if (typeof origin === 'object') return this.defer(origin, publication, listener, whenDue, whenMissed);
        return fallbackExecution ? inside() : skip(publication);
      };
      const transaction = this.transactionOf(publication);
      const handle = this.unknownHandleOf(publication);
      return handle ? this.identify(handle).then(deferTo) : deferTo(transaction);
    };
    return { ...listener, defers: true, invoke };
  }

  close(): void {
    this.capturing.release(this.host);
  }

  private defer(
    origin: Transaction,
    publication: Publication,
    { id, options }: Listener,
    whenDue: Task,
    whenMissed: Task,
  ): Promise<void> {
    const phase = options.phase!;
    // So that shutdown waits for the transaction.
    const end = this.host.beginWork(() => `${id} on ${labelOf(publication.event)} (${phase})`);
    return origin.defer({
      phase,
      origin,
      sequence: publication.capturedBy(this.capturing)!.sequence,
      listener: { id, limits: this.host.limits },
      settle(verdict) {
        const outcome = verdict === 'not due' ? DONE : verdict === 'due' ? whenDue() : whenMissed();
        return andFinally(outcome, () => {
          end();
          return DONE;
        });
      },
    });
  }
}

function warnOfSkip({ id }: Listener, phase: TransactionPhase, { event }: Publication): Promise<void> {
  logWarning(
    `${id} was skipped for ${labelOf(event)}, because it runs at ${phase} and no transaction was open. ` +
      'Await the publish inside a transaction, after start-up, or set fallbackExecution: true. This is logged once.',
  );
  return DONE;
}
