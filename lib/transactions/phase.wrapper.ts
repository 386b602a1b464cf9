import { shapeOf } from '../events/event-type.js';
import type { Publication } from '../events/publication.js';
import { filtered } from '../listeners/listener-filters.js';
import type { Listener } from '../listeners/listener.js';
import type { TransactionPhase } from '../listeners/transaction-phase.js';
import type { Activities } from '../multicaster/activities.js';
import { runsAsync } from '../multicaster/delivery-plan.js';
import type { DeliveryEngine } from '../multicaster/delivery.engine.js';
import { describeCall } from '../multicaster/listener.runner.js';
import { classNameOf, logWarning } from '../support/log.js';
import { DONE } from '../support/promises.js';
import type { Ticket } from './transaction.js';
import type { TransactionScope } from './transaction.scope.js';

/** Puts listeners off until a phase of the transaction in which their event was published. */
export class PhaseWrapper {
  constructor(
    private readonly scope: TransactionScope,
    private readonly engine: DeliveryEngine,
    /** Gets the calls that are put off, so that shutdown waits for their transactions. */
    private readonly waiting: Activities,
  ) {}

  wrap(given: Listener, phase: TransactionPhase): Listener {
    // The condition is asked when the phase has come, as in Spring.
    const listener = filtered(given);
    let warned = false;
    const skip = (publication: Publication): Promise<void> => {
      if (!warned) logWarning(skipped(listener, phase, publication));
      warned = true;
      return DONE;
    };
    const invoke = (event: unknown, publication: Publication): Promise<void> => {
      const { runner, settings } = this.engine;
      const isAsync = runsAsync(listener, shapeOf(publication.event), settings.async);
      const runHere = (): Promise<void> =>
        runner[isAsync ? 'callAsync' : 'call'](listener, event, publication);
      const runOutside = (): Promise<void> => runner.taskFor(listener, event, publication)();

      const ticket = this.ticketOf(publication);
      const fallBack = listener.options.fallbackExecution;
      if (!ticket) return fallBack ? runHere() : skip(publication);
      const due = isAsync || phase === 'BEFORE_COMMIT' ? runHere : runOutside;
      return this.defer(
        ticket,
        phase,
        listener,
        publication,
        due,
        fallBack ? runOutside : () => skip(publication),
      );
    };
    return { ...listener, defers: true, invoke };
  }

  /** An event that was handed straight to the multicaster has no ticket yet. */
  ticketOf(publication: Publication): Ticket | undefined {
    return (publication.options?.ticket as Ticket | undefined) ?? this.scope.takeTicket();
  }

  defer(
    { transaction, sequence }: Ticket,
    phase: TransactionPhase,
    listener: Listener,
    publication: Publication,
    due: () => Promise<void>,
    missed = due,
  ): Promise<void> {
    const activity = this.waiting.begin(() => `${describeCall(listener, publication)} (${phase})`);
    const end = (): void => this.waiting.end(activity);
    return transaction.defer({
      phase,
      sequence,
      listenerId: listener.id,
      settle(verdict) {
        const outcome = verdict === 'not due' ? DONE : verdict === 'due' ? due() : missed();
        if (outcome !== DONE) return outcome.finally(end);
        end();
        return DONE;
      },
    });
  }
}

function skipped({ id }: Listener, phase: TransactionPhase, { event }: Publication): string {
  return (
    `${id} was skipped for ${classNameOf(event)}, because it runs at ${phase} and no transaction was open. ` +
    'Await the publish inside EventTransactions.run(), after start-up, or set fallbackExecution: true. ' +
    'This is logged once.'
  );
}
