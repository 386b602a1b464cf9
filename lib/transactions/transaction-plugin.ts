import type { PluginHost } from '../context/plugin-host.js';
import type { EventPlugin } from '../core/plugin.js';
import { labelOf } from '../events/named-event.js';
import type { Publication } from '../events/publication.js';
import { filtered } from '../listeners/listener-filters.js';
import type { Listener } from '../listeners/listener.js';
import type { TransactionPhase } from '../listeners/transaction-phase.js';
import { logWarning } from '../support/log.js';
import { DONE, once } from '../support/promises.js';
import type { TransactionPort, WriteTurn } from './transaction-port.js';
import { TransactionScope } from './transaction-scope.js';
import type { Transaction } from './transaction.js';

type Task = () => Promise<void>;

/** Puts `phase` listeners off, and tells other features which transaction a publish belongs to. */
export class TransactionPlugin implements EventPlugin, TransactionPort {
  readonly scope: TransactionScope;
  /** Whether the app has had a listener that depends on how a transaction ends. */
  hasDependentListeners = false;

  constructor(
    private readonly host: PluginHost,
    private readonly parent: TransactionPlugin | undefined,
  ) {
    this.scope = parent?.scope ?? new TransactionScope();
    this.scope.serve(host);
    host.use(this);
  }

  reserveTurn(publication: Publication, hurry: Task): WriteTurn | undefined {
    return publication.capturedBy(this.scope)?.transaction.reserveTurn(hurry);
  }

  current(): Transaction | undefined {
    return this.scope.current();
  }

  afterCommit(publication: Publication, listenerId: string, task: Task): Promise<void> {
    return this.defer(publication, 'AFTER_COMMIT', listenerId, task, task) ?? task();
  }

  route(unfiltered: Listener): Listener | undefined {
    const { phase, fallbackExecution, durable } = unfiltered.options;
    if (phase || durable) this.hasDependentListeners = true;
    if (!phase) return undefined;
    // The condition is asked when the phase has come, as in Spring.
    const listener = filtered(unfiltered);
    const skip = once((publication: Publication) => warnOfSkip(listener, phase, publication));
    const invoke = (event: unknown, publication: Publication): Promise<void> => {
      const inside: Task = () => this.host.call(listener, event, publication);
      const outside: Task = () => this.host.callDetached(listener, event, publication);
      const whenMissed: Task = fallbackExecution ? outside : () => skip(publication);
      const whenDue = phase === 'BEFORE_COMMIT' ? inside : outside;
      const deferred = this.defer(publication, phase, listener.id, whenDue, whenMissed);
      return deferred ?? (fallbackExecution ? inside() : skip(publication));
    };
    return { ...listener, defers: true, invoke };
  }

  close(): void {
    this.scope.release(this.host);
    if (!this.parent) this.scope.disable();
  }

  /** Returns nothing if the publish belongs to no followed transaction. */
  private defer(
    publication: Publication,
    phase: TransactionPhase,
    listenerId: string,
    whenDue: Task,
    whenMissed: Task,
  ): Promise<void> | undefined {
    const captured = publication.capturedBy(this.scope);
    if (!captured) return undefined;
    // So that shutdown waits for the transaction.
    const end = this.host.beginWork(() => `${listenerId} on ${labelOf(publication.event)} (${phase})`);
    return captured.transaction.defer({
      phase,
      sequence: captured.sequence,
      listenerId,
      settle(verdict) {
        const outcome = verdict === 'not due' ? DONE : verdict === 'due' ? whenDue() : whenMissed();
        if (outcome !== DONE) return outcome.finally(end);
        end();
        return DONE;
      },
    });
  }
}

function warnOfSkip({ id }: Listener, phase: TransactionPhase, { event }: Publication): Promise<void> {
  logWarning(
    `${id} was skipped for ${labelOf(event)}, because it runs at ${phase} and no transaction was open. ` +
      'Await the publish inside a transaction of a client that is in the option "follow", or inside ' +
      'EventTransactions.run(), after start-up, or set fallbackExecution: true. ' +
      'This is logged once.',
  );
  return DONE;
}
