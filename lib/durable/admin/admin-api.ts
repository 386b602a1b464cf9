import type { Delivery } from '../../listeners/durable-options.js';
import type { EventSerializer } from '../../serialization/event-serializer.js';
import { chainOf } from '../../support/reflection.js';
import { aBoolean, aName } from '../../support/check-options.js';
import type { TransactionPort } from '../../transactions/transaction-port.js';
import type { DurableListener } from '../durable-listener.js';
import {
  type DeliveryStatus,
  EventPublications,
  type FailedPublication,
  type FailedQuery,
  type PublicationCounts,
  type Selection,
  type SubmitOptions,
  type WaitOptions,
} from '../event-publications.js';
import type { ActivityMinute, ActivityQuery, HistoryQuery, KeptDelivery } from '../records.js';
import { readValue } from '../result-text.js';
import type { SubmittedDeliveries } from '../results/submitted-deliveries.js';
import { NO_COUNTS } from '../store/delivery-admin.js';
import type { EventStore } from '../store/event-store.js';
import type { ErrorGroup, EventDetails, EventFilter, EventQuery, EventSummary } from '../stored-events.js';
import { checkInHand, listenerIdOf } from '../worker/attempt.js';
import { UnknownListenerError } from './admin-errors.js';
import { type EventSelection, failedQuery, failedSelection, type Pausable, readId } from './admin-input.js';
import { asFailed } from './as-failed.js';
import { EventAdmin, type Lineages } from './event-admin.js';
import { totalOf } from './totals.js';

/** The face of `EventAdmin` that an app injects as `EventPublications`. */
export class AdminApi extends EventPublications {
  readonly admin: EventAdmin;

  constructor(
    private readonly open: () => Promise<EventStore>,
    private readonly listeners: ReadonlyMap<string, DurableListener>,
    private readonly transactions: TransactionPort,
    private readonly submitted: SubmittedDeliveries,
    serializer: EventSerializer,
    flushActivity: () => Promise<void>,
  ) {
    super();
    this.admin = new EventAdmin(async () => (await open()).admin, {
      has: (listenerId) => listeners.has(listenerId),
      read: (listenerId, data) => listeners.get(listenerId)?.read(data),
      readValue: (text) => readValue(text, serializer),
      lineages: () => lineagesIn(serializer),
      flushActivity,
    });
  }

  submit(event: unknown, options?: SubmitOptions): Promise<string> {
    return this.submitted.submit(event, options);
  }

  async status(id: string): Promise<DeliveryStatus> {
    return this.submitted.status(readId('status()', id));
  }

  async waitFor<Result>(id: string, options?: WaitOptions): Promise<Result> {
    return this.submitted.waitFor(readId('waitFor()', id), options) as Promise<Result>;
  }

  setProgress(delivery: Delivery, value: unknown): Promise<void> {
    return this.submitted.setProgress(delivery, value);
  }

  async abort(id: string): Promise<boolean> {
    return this.submitted.abort(readId('abort()', id));
  }

  async counts(): Promise<PublicationCounts> {
    const rows = await this.admin.status();
    const byId = new Map(rows.map((row) => [row.listenerId, row]));
    const listeners = [...new Set([...this.listeners.keys(), ...byId.keys()])].map((listenerId) => ({
      listenerId,
      registered: this.listeners.has(listenerId),
      paused: byId.get(listenerId)?.paused ?? false,
      ...totalOf([byId.get(listenerId) ?? NO_COUNTS]),
    }));
    return { ...totalOf(rows), listeners };
  }

  async failed(query: FailedQuery = {}): Promise<FailedPublication[]> {
    return (await this.admin.details(failedQuery(query)).catch(ifUnknownListener([]))).map(asFailed);
  }

  async resubmit(selection: Selection): Promise<number> {
    return this.admin.runNow(failedSelection('resubmit()', selection)).catch(ifUnknownListener(0));
  }

  async discard(selection: Selection | { listenerId: string; pending: boolean }): Promise<number> {
    const failed = failedSelection('discard()', selection, { pending: aBoolean });
    const { pending } = selection as { pending?: boolean };
    const deleting = pending ? this.admin.discardPending(failed.listenerId!) : this.admin.cancel(failed);
    return deleting.catch(ifUnknownListener(0));
  }

  list(query?: EventQuery): Promise<EventSummary[]> {
    return this.admin.list(query);
  }

  async get(id: string): Promise<EventDetails | undefined> {
    const details = await this.admin.get(id);
    return details && withoutData(details);
  }

  errorGroups(filter?: EventFilter): Promise<ErrorGroup[]> {
    return this.admin.errorGroups(filter);
  }

  runNow(selection: EventSelection): Promise<number> {
    return this.admin.runNow(selection);
  }

  cancel(selection: EventSelection): Promise<number> {
    return this.admin.cancel(selection);
  }

  pause(listeners: Pausable): Promise<void> {
    return this.admin.pause(listeners);
  }

  resume(listeners: Pausable): Promise<void> {
    return this.admin.resume(listeners);
  }

  retire(listenerId: string): Promise<number> {
    return this.admin.retire(listenerId);
  }

  history(query?: HistoryQuery): Promise<KeptDelivery[]> {
    return this.admin.history(query);
  }

  activity(query?: ActivityQuery): Promise<ActivityMinute[]> {
    return this.admin.activity(query);
  }

  async markHandled(delivery: Delivery): Promise<boolean> {
    if (!aName.test(delivery?.id)) {
      throw new TypeError(
        'markHandled(): pass the delivery, which is the second argument of a durable listener.',
      );
    }
    const transaction = this.transactions.current();
    if (!transaction) {
      throw new Error(
        'markHandled(): no transaction is open, so the record would not commit with your writes. Call it inside yours.',
      );
    }
    const joined = await (await this.open()).outbox.join(transaction.handle, transaction);
    if (!joined) {
      throw new Error(
        "markHandled(): the open transaction is not on the store's database, so the record would not commit with " +
          'your writes. Give DurableEventsModule the connectionString of that database.',
      );
    }
    const isFirst = await joined.markHandled(delivery.id, listenerIdOf(delivery));
    // Records outlive their deliveries by the longest attempt, so one that has been given up cannot trust their absence.
    if (isFirst) checkInHand(delivery);
    return isFirst;
  }
}

function lineagesIn(serializer: EventSerializer): Lineages {
  const lineageOf = (name: string): string[] => {
    const [newest] = serializer.prototypesNamed(name);
    return chainOf(newest).map((link) => link.constructor.name);
  };
  return new Map(serializer.knownClasses().map(({ name }) => [name, lineageOf(name)]));
}

function ifUnknownListener<Result>(result: Result): (error: unknown) => Result {
  return (error) => {
    if (error instanceof UnknownListenerError) return result;
    throw error;
  };
}

function withoutData<T extends { data: unknown }>({ data: _data, ...rest }: T): Omit<T, 'data'> {
  return rest;
}
