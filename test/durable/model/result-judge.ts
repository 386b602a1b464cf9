import type { DeliveryStatus } from 'nestjs-context-events/durable';
import { groupBy } from '../../../lib/support/group-by.js';
import { idsOf } from './attempts.js';
import type { Entry, Journal, Parcel } from './journal.js';

/** The rules of `submit`, `waitFor`, `abort` and `unique`. A listener's result is the parcel that it got. */
export class ResultJudge {
  private readonly parcels: Map<string, Parcel>;
  private readonly succeeded: Set<string>;
  /** For each delivery that somebody has tried to abort: the entry with the answer, unless the call has rejected. */
  private readonly aborts: Map<string, Entry>;

  constructor(
    private readonly journal: Journal,
    /** The ids of the parcels that are known to be stored. */
    private readonly confirmed: ReadonlySet<string>,
    /** When all is over, by delivery. */
    private readonly statuses: ReadonlyMap<string, DeliveryStatus>,
  ) {
    this.parcels = new Map(journal.all('submitted').map(({ delivery, event }) => [delivery, event]));
    this.succeeded = idsOf([...journal.successesOf('jobs'), ...journal.successesOf('unique')]);
    const aborts = [...journal.all('aborting'), ...journal.all('aborted')];
    this.aborts = new Map(aborts.map((entry) => [entry.delivery, entry]));
  }

  wrongStatuses(): string[] {
    return [...this.statuses].flatMap(([delivery, status]) =>
      this.mayEnd(delivery, status) ? [] : `${delivery} is ${JSON.stringify(status)}`,
    );
  }

  wrongAnswers(): string[] {
    return this.journal.all('waited').flatMap(({ delivery, result, message }) => {
      const state = message === undefined ? 'delivered' : stateIn(message);
      // One that has failed for good may have been aborted since.
      const isRight = state === 'failed' || state === this.statuses.get(delivery)?.state;
      if (state && isRight && this.mayEnd(delivery, { state, result })) return [];
      return `the waiter of ${delivery} got ${message ?? JSON.stringify(result)}`;
    });
  }

  // One attempt may have been claimed already.
  runAfterAbort(): string[] {
    const attempts = groupBy(this.journal.attemptsOf('jobs'), ({ delivery }) => delivery);
    return [...this.aborts.values()].flatMap(({ delivery, isAborted, at }) => {
      const later = attempts.get(delivery)?.filter((attempt) => attempt.at > at) ?? [];
      return isAborted && later.length > 1
        ? `${delivery} began ${later.length} attempts after its abort`
        : [];
    });
  }

  // A burst is committed at once. Only if it is admitted in parts can its first delivery end before the last is looked at.
  undroppedRepeats(): string[] {
    const bursts = [...groupBy(this.journal.attemptsOf('unique'), ({ event }) => event.name).values()];
    const repeated = bursts.filter((attempts) => idsOf(attempts).size > 1);
    return repeated.length > bursts.length / 4
      ? [`${repeated.length} of ${bursts.length} bursts were repeated`]
      : [];
  }

  private mayEnd(delivery: string, { state, result }: DeliveryStatus): boolean {
    const parcel = this.parcels.get(delivery)!;
    const abort = this.aborts.get(delivery);
    if (parcel.inTransaction && !this.confirmed.has(parcel.id)) return state === 'unknown';
    if (state === 'cancelled') return abort !== undefined && abort.isAborted !== false;
    if (abort?.isAborted) return false;
    if (parcel.fate === 'hopeless') return state === 'failed';
    if (state !== 'delivered') return false;
    const { id, key } = Object(result) as Parcel;
    return (
      this.succeeded.has(id) && (parcel.name.startsWith('unique') ? key === parcel.key : id === parcel.id)
    );
  }
}

/** The deliveries for which one of these processes still waits. */
export function unanswered(journal: Journal, survivors: readonly number[]): string[] {
  const answered = new Set(journal.all('waited').map(({ delivery }) => delivery));
  const waiting = journal.all('waiting').filter(({ pid }) => survivors.includes(pid));
  return waiting.map(({ delivery }) => delivery as string).filter((delivery) => !answered.has(delivery));
}

function stateIn(message: string): DeliveryStatus['state'] | undefined {
  if (message.includes('it was cancelled')) return 'cancelled';
  if (message.includes('failed for good')) return 'failed';
  return message.includes('rolled back') ? 'unknown' : undefined;
}
