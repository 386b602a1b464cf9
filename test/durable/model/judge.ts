// Each rule must hold however slow the machine is. So a rule leans on time only where the store's promise does.
import type { DeliveryStatus, EventSummary, KeptDelivery } from 'nestjs-context-events/durable';
import { groupBy } from '../../../lib/support/group-by.js';
import { CLOCKS_MS, deliveriesOf, idsOf, isHeldAt, pairsOf, tooMany, tooOften } from './attempts.js';
import type { Attempt, Journal, Parcel } from './journal.js';
import { ResultJudge, unanswered } from './result-judge.js';

export const LIMITS = {
  globalConcurrency: 2,
  rateLimit: { limit: 4, perSeconds: 0.2 },
  delaySeconds: 0.5,
  group: { concurrency: 1, rateLimit: { limit: 2, perSeconds: 0.2 } },
  queue: { globalConcurrency: 2, rateLimit: { limit: 5, perSeconds: 0.2 } },
};
/** The schedules from data that are never removed. */
export const STEADY_KEYS = ['north', 'south'];

/** Sooner than this after a commit, no delivery has been taken over, and no operator has given up on a placement. */
const UNDISTURBED_MS = 2900;

/** No fault explains these. The store tries again after an error, so no other rule may notice one. */
const DEFECT = /TypeError|ReferenceError|Unknown column|syntax|does not exist|doesn't exist|ambiguous/i;

const OF_EVERY_PARCEL = ['plain', 'keyed'];
const OF_SPECIAL_PARCELS = ['delayed', 'global', 'rate', 'once', 'doomed'];
const QUEUED = ['queued', 'queuedToo'];
const WITHOUT_PARCELS = ['notices', 'ticks', 'keyedTicks'];
const KEEPING = ['keyed', 'doomed'];

/** What is known when all is over. */
export interface Evidence {
  readonly journal: Journal;
  /** The app's own tables. */
  readonly committed: readonly Parcel[];
  readonly invoices: readonly string[];
  readonly history: readonly KeptDelivery[];
  readonly leftInStore: readonly EventSummary[];
  /** Of each delivery that was submitted. */
  readonly statuses: ReadonlyMap<string, DeliveryStatus>;
  /** What the processes have logged as errors. */
  readonly errors: string;
  /** Those of the schedules from data. */
  readonly scheduleKeys: readonly string[];
  /** The ids of the processes that still run. */
  readonly survivors: readonly number[];
}

/** A burst of events, and what an operator did to it at once. */
interface Operation {
  readonly burst: string;
  readonly listenerId: string;
  readonly action: 'cancel' | 'runNow' | undefined;
  readonly size: number;
  readonly heard: number;
  /** Missing if the call has rejected, or its process was killed. */
  readonly count: number | undefined;
  readonly isUndisturbed: boolean;
}

/** Each rule gives its breaches. */
export class Judge {
  readonly operations: Operation[];
  private readonly journal: Journal;
  /** The events that must be delivered. One whose publish has no known result must, if any listener has got it. */
  private readonly promised: Parcel[];
  private readonly confirmed: Set<string>;

  constructor(private readonly evidence: Evidence) {
    const { journal, committed } = evidence;
    const confirmed = [...committed, ...journal.all('acknowledged').map(({ event }) => event as Parcel)];
    const heard = this.parcelAttempts(journal).map(({ event }) => event);
    const promised = [...confirmed, ...heard.filter(({ inTransaction }) => !inTransaction)];
    this.journal = journal;
    this.confirmed = new Set(confirmed.map(({ id }) => id));
    this.promised = [...new Map(promised.map((parcel) => [parcel.id, parcel])).values()];
    this.operations = this.readOperations();
  }

  verdict(): Record<string, string[]> {
    const { journal, statuses, survivors } = this.evidence;
    const results = new ResultJudge(journal, this.confirmed, statuses);
    return {
      lost: [...this.lost(), ...this.lostOnAnInstance(), ...this.lostByDebounce()],
      stuck: this.evidence.leftInStore.map(({ listenerId, id, state }) => `${listenerId} ${id} is ${state}`),
      rolledBack: this.rolledBack(),
      repeated: this.repeated(),
      keyOrder: ['keyed', 'debounced', 'racedKeys', 'blocking', 'paused'].flatMap((id) =>
        this.outOfOrder(id),
      ),
      limits: this.overLimits(),
      early: this.early(),
      counts: this.operations.flatMap((operation) => this.miscounted(operation)),
      handledOnce: this.notHandledOnce(),
      notices: this.wrongNotices(),
      history: this.wrongHistory(),
      priorities: this.ignoredPriorities(),
      ticks: ['ticks', 'keyedTicks'].flatMap((id) => this.wrongTicks(id)),
      schedules: this.wrongSchedules(),
      defects: this.evidence.errors.split('\n').filter((line) => DEFECT.test(line)),
      unanswered: unanswered(journal, survivors),
      answers: results.wrongAnswers(),
      statuses: results.wrongStatuses(),
      aborts: results.runAfterAbort(),
      unique: results.undroppedRepeats(),
    };
  }

  private lost(): string[] {
    const check = (listenerId: string, parcels: Parcel[]): string[] => {
      const heard = idsOf(this.journal.successesOf(listenerId));
      return parcels.filter(({ id }) => !heard.has(id)).map(({ id }) => `${listenerId} lacks ${id}`);
    };
    const untouched = this.operations.filter(
      ({ action, listenerId }) => !action && listenerId !== 'reminders',
    );
    return [
      ...OF_EVERY_PARCEL.flatMap((id) => check(id, this.named('parcel.'))),
      ...OF_SPECIAL_PARCELS.flatMap((id) => check(id, this.named('parcel.special'))),
      ...QUEUED.flatMap((id) => check(id, this.named('queued.'))),
      ...untouched.filter(({ heard, size }) => heard < size).map((each) => JSON.stringify(each)),
    ];
  }

  // An instance that was given up for dead has been told so. A repeated event may be older than it says.
  private lostOnAnInstance(): string[] {
    const givenUp = this.journal.all('givenUp').map(({ pid }) => pid);
    const instances = this.journal
      .all('up')
      .filter(
        ({ pid, hasListeners }) =>
          hasListeners && this.evidence.survivors.includes(pid) && !givenUp.includes(pid),
      );
    return instances.flatMap(({ pid, at }) => {
      const heard = idsOf(this.journal.successesOf('everywhere').filter((attempt) => attempt.pid === pid));
      return this.named('parcel.special')
        .filter(({ id, publishedAt }) => publishedAt > at && !id.startsWith('shared') && !heard.has(id))
        .map(({ id }) => `everywhere lacks ${id} in process ${pid}`);
    });
  }

  private lostByDebounce(): string[] {
    const heard = idsOf(this.journal.successesOf('debounced'));
    const parcels = this.named('parcel.').filter(({ inTransaction }) => inTransaction);
    return [...groupBy(parcels, ({ key }) => key).values()]
      .map((ofKey) => ofKey.reduce((last, parcel) => (parcel.number > last.number ? parcel : last)))
      .filter(({ id }) => !heard.has(id))
      .map(({ id, key }) => `debounced lacks ${id}, the last of ${key}`);
  }

  private rolledBack(): string[] {
    return this.parcelAttempts(this.journal)
      .filter(({ event }) => event.inTransaction && !this.confirmed.has(event.id))
      .map(({ listener, event }) => `${listener} got ${event.id}`);
  }

  // Any delivery may be attempted again. But an event is one delivery, however often it has been published.
  private repeated(): string[] {
    const byEvent = groupBy(
      this.parcelAttempts(this.journal),
      ({ listener, event }) => `${listener} ${event.id}`,
    );
    return [...byEvent].filter(([, attempts]) => deliveriesOf(attempts).size > 1).map(([name]) => name);
  }

  // A publish that has rejected may be stored later than the next.
  private outOfOrder(listenerId: string): string[] {
    const attempts = this.journal.attemptsOf(listenerId).filter(({ event }) => this.confirmed.has(event.id));
    return [...groupBy(attempts, ({ event }) => event.key)].flatMap(([key, ofKey]) =>
      pairsOf(ofKey).flatMap(([before, next]) => {
        const pair = `${listenerId} ${key}: ${next.event.number} began`;
        if (next.event.number < before.event.number) return `${pair} after ${before.event.number}`;
        return isHeldAt(before, next.at) ? `${pair} beside ${before.event.number}` : [];
      }),
    );
  }

  private overLimits(): string[] {
    const { journal } = this;
    const { globalConcurrency, rateLimit, group, queue } = LIMITS;
    const byKey = (listenerId: string) => [
      ...groupBy(journal.attemptsOf(listenerId), ({ event }) => event.key).values(),
    ];
    const ofQueue = journal.attempts.filter(({ listener }) => QUEUED.includes(listener));
    return [
      ...tooMany(journal.attemptsOf('global'), globalConcurrency),
      ...tooMany(journal.attemptsOf('ranked'), 1),
      ...tooOften(journal.attemptsOf('rate'), rateLimit),
      ...byKey('unique').flatMap((attempts) => tooMany(attempts, 1)),
      ...byKey('grouped').flatMap((attempts) => tooMany(attempts, group.concurrency)),
      ...byKey('grouped').flatMap((attempts) => tooOften(attempts, group.rateLimit)),
      ...tooMany(ofQueue, queue.globalConcurrency),
      ...tooOften(ofQueue, queue.rateLimit),
    ];
  }

  private early(): string[] {
    const undelayed = this.journal
      .attemptsOf('delayed')
      .filter(({ at, event }) => at - event.publishedAt < LIMITS.delaySeconds * 1000 - CLOCKS_MS);
    const resumes = this.journal.all('resuming');
    const whilePaused = this.journal
      .all('paused')
      .flatMap(({ listener, at: from }, index) =>
        this.journal
          .attemptsOf(listener)
          .filter(({ at, event }) => event.publishedAt > from && at < resumes[index].at),
      );
    return [...undelayed, ...whilePaused].map(({ listener, event }) => `${listener} got ${event.id}`);
  }

  private miscounted(operation: Operation): string[] {
    const { listenerId, action, size, heard, count, isUndisturbed } = operation;
    if (count === undefined) return [];
    const isHeldBack = listenerId === 'paused' || listenerId === 'reminders';
    const rules = [count <= size];
    if (isHeldBack && isUndisturbed) rules.push(count === size);
    if (action === 'runNow') rules.push(heard === count);
    else if (listenerId === 'reminders') rules.push(heard === 0);
    // After a takeover, a delivery may have been heard and then cancelled.
    else rules.push(isHeldBack || isUndisturbed ? heard + count === size : heard + count >= size);
    return rules.includes(false) ? [JSON.stringify(operation)] : [];
  }

  private notHandledOnce(): string[] {
    const rows = groupBy(this.evidence.invoices, (id) => id);
    return this.named('parcel.special')
      .filter(({ id }) => rows.get(id)?.length !== 1)
      .map(({ id }) => `${id} has ${rows.get(id)?.length ?? 0} invoices`);
  }

  // With one retry, each attempt from the second on that is not the last has ended on the failed list. So has the last,
  // if it was taken over before its success was recorded.
  private wrongNotices(): string[] {
    type Notice = { listenerId: string; deliveryId: string; attempts: number };
    const notices = groupBy(
      this.journal.successesOf<Notice>('notices').filter(({ event }) => event.listenerId !== 'jobs'),
      ({ event }) => `${event.listenerId} ${event.deliveryId} ${event.attempts}`,
    );
    const problems = [...notices].flatMap(([name, all]) =>
      deliveriesOf(all).size > 1 ? `two of ${name}` : [],
    );
    for (const [id, attempts] of groupBy(this.journal.attemptsOf('doomed'), ({ delivery }) => delivery)) {
      const last = Math.max(...attempts.map(({ attempt }) => attempt));
      for (let attempt = 2; attempt <= last; attempt++) {
        const name = `doomed ${id} ${attempt}`;
        if (!notices.delete(name) && attempt < last) problems.push(`none of ${name}`);
      }
    }
    return [...problems, ...Array.from(notices.keys(), (name) => `one without a failure: ${name}`)];
  }

  private wrongHistory(): string[] {
    const successes = KEEPING.flatMap((id) => this.journal.successesOf(id));
    const unrecorded = groupBy(successes, ({ listener, delivery }) => `${listener} ${delivery}`);
    const wrong = this.evidence.history.filter(({ listenerId, id, attempts, eventName }) => {
      const candidates = unrecorded.get(`${listenerId} ${id}`);
      unrecorded.delete(`${listenerId} ${id}`);
      return !candidates?.some(({ attempt, event }) => attempt === attempts && event.name === eventName);
    });
    return [
      ...wrong.map((record) => `wrong: ${JSON.stringify(record)}`),
      ...Array.from(unrecorded.keys(), (name) => `none of ${name}`),
    ];
  }

  // An instance whose claims are slow reads on for a moment before it looks for more urgent deliveries. So some may be
  // passed. Without priorities all would be, since the least urgent are published first.
  private ignoredPriorities(): string[] {
    const firsts = this.journal.attemptsOf('ranked').filter(({ attempt }) => attempt === 1);
    const pairs = [...groupBy(firsts, ({ event }) => event.name).values()].flatMap((burst) => pairsOf(burst));
    const passed = pairs.filter(([before, next]) => next.event.priority! < before.event.priority!);
    return passed.length > pairs.length / 4 ? [`${passed.length} of ${pairs.length} were passed`] : [];
  }

  private wrongSchedules(): string[] {
    const stored = this.evidence.scheduleKeys.toSorted().join();
    const ticked = new Set(this.journal.attemptsOf('keyedTicks').map(({ event }) => event.key));
    const rolledBack = [...ticked]
      .filter((key) => key.startsWith('rolledBack'))
      .map((key) => `${key} has ticked`);
    return stored === STEADY_KEYS.join() ? rolledBack : [...rolledBack, `the store has ${stored}`];
  }

  private wrongTicks(listenerId: string): string[] {
    const attempts = this.journal.attemptsOf<{ key?: string; dueAt: number; missed: number }>(listenerId);
    const succeeded = deliveriesOf(attempts.filter(({ hasSucceeded }) => hasSucceeded));
    const pairs = [...groupBy(attempts, ({ event }) => event.key).values()].flatMap((ofKey) =>
      pairsOf(ofKey),
    );
    return pairs.flatMap(([before, next]) => {
      const pair = `${JSON.stringify(next.event)} after ${JSON.stringify(before.event)}`;
      if (isHeldAt(before, next.at)) return `at once: ${pair}`;
      if (next.delivery === before.delivery)
        return JSON.stringify(next.event) === JSON.stringify(before.event) ? [] : `changed: ${pair}`;
      const isNext = next.event.dueAt - before.event.dueAt === (next.event.missed + 1) * 1000;
      return isNext && succeeded.has(before.delivery) ? [] : pair;
    });
  }

  private readOperations(): Operation[] {
    const byBurst = (type: string) => new Map(this.journal.all(type).map((entry) => [entry.burst, entry]));
    const [committing, asked, answered] = ['committing', 'asked', 'answered'].map(byBurst);
    const heard = idsOf(this.parcelAttempts(this.journal).filter(({ hasSucceeded }) => hasSucceeded));
    const parcels = this.promised.filter(({ name }) => committing.has(name));
    return Array.from(
      groupBy(parcels, ({ name }) => name),
      ([burst, ofBurst]) => ({
        burst,
        listenerId: burst.split('.')[0],
        action: asked.get(burst)?.action,
        size: ofBurst.length,
        heard: ofBurst.filter(({ id }) => heard.has(id)).length,
        count: answered.get(burst)?.count,
        isUndisturbed: (answered.get(burst)?.at ?? Infinity) - committing.get(burst)!.at < UNDISTURBED_MS,
      }),
    );
  }

  private named(prefix: string): Parcel[] {
    return this.promised.filter(({ name }) => name.startsWith(prefix));
  }

  private parcelAttempts(journal: Journal): Attempt[] {
    return journal.attempts.filter(({ listener }) => !WITHOUT_PARCELS.includes(listener));
  }
}
