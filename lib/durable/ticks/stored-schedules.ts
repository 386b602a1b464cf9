import type { PluginHost } from '../../context/plugin-host.js';
import { NamedEvent } from '../../events/named-event.js';
import { Publication, type PublishOptions, publishRules } from '../../events/publication.js';
import type { EventSerializer } from '../../serialization/event-serializer.js';
import { Batches } from '../../support/batches.js';
import { aName, checkOptions, checkValue, type Rule } from '../../support/check-options.js';
import { once } from '../../support/promises.js';
import type { TransactionPort } from '../../transactions/transaction-port.js';
import type { DurableListener } from '../durable-listener.js';
import type { Recipient } from '../publish/delivery-maker.js';
import type { EventWriter } from '../publish/event-writer.js';
import type { EventStore } from '../store/event-store.js';
import { SCHEDULE_CHANGES, type ScheduleChange } from '../store/rules/schedule-changes.js';
import { ruleOf } from '../store/rules/ticks.js';
import { CronRecurrence } from './cron-recurrence.js';
import { type ScheduleDefinition, type ScheduleId, Schedules, type ScheduleSummary } from './schedules.js';
import { Ticker } from './ticker.js';

export interface ScheduleParts {
  readonly host: PluginHost;
  readonly transactions: TransactionPort;
  readonly serializer: EventSerializer;
  readonly listeners: ReadonlyMap<string, DurableListener>;
  readonly isWorked: (listenerId: string) => boolean;
  readonly open: () => Promise<EventStore>;
  readonly openWriter: () => Promise<EventWriter>;
  readonly onStored: (listenerIds: readonly string[]) => void;
}

type ChangeOptions = Pick<PublishOptions, 'transaction'>;

const LONGEST = 500;

const aShortName: Rule = {
  expected: `a string of 1 to ${LONGEST} characters`,
  test: (value) => aName.test(value) && (value as string).length <= LONGEST,
};

const idRules = { listenerId: aName, key: aShortName };

/** Its deliveries stay `incoming`, since no worker has it. */
const CHANGES_LISTENER: Recipient = {
  id: SCHEDULE_CHANGES,
  listenerVersions: [],
  needsAdmission: true,
  patterns: [SCHEDULE_CHANGES],
  heardAs: () => undefined,
  hearsClass: () => false,
  wants: () => true,
};

/** What an app injects as `Schedules`. */
export class StoredSchedules extends Schedules {
  private readonly openTicker = once(async () => {
    const { ticks } = await this.parts.open();
    return new Ticker({ ...this.parts, ticks });
  });
  /** Each caller names the listeners whose changes it waits for. */
  private readonly catchUps = new Batches<readonly string[] | 'all'>(async (awaited) => {
    const ticker = await this.openTicker();
    await ticker.applyChanges(this.worked, awaited.includes('all') ? 'all' : awaited.flat());
  });

  constructor(private readonly parts: ScheduleParts) {
    super();
  }

  async set(schedule: ScheduleDefinition, options: ChangeOptions = {}): Promise<void> {
    const place = 'Schedules.set()';
    checkId(place, schedule, { expression: aShortName, timeZone: aName });
    const { expression, timeZone: givenZone } = schedule;
    checkValue(place, 'expression', expression, aShortName);
    await this.change(place, schedule, options, (declaredZone) => {
      const timeZone = givenZone ?? declaredZone;
      new CronRecurrence(place, expression, timeZone);
      return ruleOf({ expression, timeZone });
    });
  }

  async remove(schedule: ScheduleId, options: ChangeOptions = {}): Promise<void> {
    const place = 'Schedules.remove()';
    checkId(place, schedule, {
      expression: ANYTHING,
      timeZone: ANYTHING,
      isSet: ANYTHING,
      nextTick: ANYTHING,
    });
    await this.change(place, schedule, options, () => null);
  }

  async list(filter: Partial<ScheduleId> = {}): Promise<ScheduleSummary[]> {
    checkOptions('Schedules.list()', filter, idRules);
    await this.catchUps.add(filter.listenerId === undefined ? 'all' : [filter.listenerId]);
    const schedules = await (await this.parts.open()).ticks.list(filter);
    return schedules.sort((a, b) => compare(a.listenerId, b.listenerId) || compare(a.key ?? '', b.key ?? ''));
  }

  /** To be told of each commit. If this fails, the change stays stored, and a worker's next supervision makes it. */
  onStored(listenerIds: readonly string[]): void {
    if (listenerIds.includes(SCHEDULE_CHANGES)) this.catchUps.add([]).catch(() => {});
  }

  /** Resolves when each schedule that this instance runs has its next tick, or one that has begun. */
  async advance(): Promise<void> {
    await (await this.openTicker()).advance(this.worked);
  }

  private get worked(): DurableListener[] {
    const { listeners, isWorked } = this.parts;
    return [...listeners.values()].filter(({ id, recurrence }) => recurrence && isWorked(id));
  }

  private async change(
    place: string,
    { listenerId, key }: ScheduleId,
    options: ChangeOptions,
    ruleFor: (declaredZone: string) => string | null,
  ): Promise<void> {
    const { host, transactions, openWriter } = this.parts;
    checkOptions(place, options, { transaction: publishRules.transaction });
    // Before any wait, so that it belongs to the transaction that is open now.
    const captured = host.capture(options);
    const rule = ruleFor(await this.zoneOf(place, listenerId));
    const change: ScheduleChange = { listenerId, key, rule };
    const publication = new Publication(new NamedEvent(SCHEDULE_CHANGES, change), host.context, captured);
    await (await openWriter()).begin([CHANGES_LISTENER], publication, []).finish();
    if (!transactions.transactionOf(publication)) await this.catchUps.add([listenerId]).catch(() => {});
  }

  /** Throws unless the listener has `@OnSchedule`, here or on another instance. */
  private async zoneOf(place: string, listenerId: string): Promise<string> {
    const { listeners, open } = this.parts;
    const { ticks } = await open();
    const declared =
      listeners.get(listenerId)?.recurrence ?? (await ticks.subscriptionOf(listenerId))?.options?.schedule;
    if (declared) return declared.timeZone;
    throw new Error(
      `${place}: no listener with @OnSchedule has the id ${JSON.stringify(listenerId)}. Check the id, or put ` +
        '@OnSchedule(false, { id }) on a method. If another app has the listener, start that app once.',
    );
  }
}

/** For the fields of what `list` gives, which `remove` takes as it is. */
const ANYTHING: Rule = { expected: 'anything', test: () => true };

function checkId(place: string, schedule: ScheduleId, otherRules: Readonly<Record<string, Rule>>): void {
  checkOptions(place, schedule, { ...idRules, ...otherRules });
  checkValue(place, 'listenerId', schedule.listenerId, aName);
  // A tenant's id that is missing by mistake would otherwise change the listener's own schedule.
  if ('key' in schedule) checkValue(place, 'key', schedule.key, aShortName);
}

function compare(a: string, b: string): number {
  return Number(a > b) - Number(a < b);
}
