import type { Change, KeyOfInstance } from '../driver/changes.js';
import type { DeliveryRow, StoreTime } from '../driver/delivery-row.js';
import type { KeyState } from '../driver/driver.js';
import type { Records } from '../driver/records.js';
import { admit, recipientsOf } from '../rules/admission.js';
import { type Arrival, sortIncoming } from '../rules/arrivals.js';
import { dropRepeats, findRepeats, type Repeats } from '../rules/repeats.js';
import { admissionGuard, type StoreContext } from '../store-context.js';
import type { Demand, Unplaced } from './exchange.js';

const ADMITTED_AT_ONCE = 1000;
const UNPLACED_AT_ONCE = { deliveries: 256, bytes: 4_000_000 };
/** A key whose deliveries merge has two at most, unless a deploy has changed its listener. */
const ROWS_OF_A_MERGING_KEY = 100;
/** The look past the keys that fill a page reads all their rows, so it gets a tenth of the time at most. */
const LOOK_PAST = { leastGapMs: 250, restFactor: 10 };

export interface Admitted {
  readonly unplaced: readonly Unplaced[];
  /** Another round would admit more. */
  readonly isBehind: boolean;
  readonly hasEndedSubmitted: boolean;
}

/** Admits one listener's incoming deliveries: what a publisher cannot do without making its transaction wait. */
export class Admitter {
  /** Those of the last page, if that was full. Other keys' deliveries may lie behind a great many of theirs. */
  private crowdingKeys: readonly string[] = [];
  private looksPastAt = 0;

  constructor(
    private readonly context: StoreContext,
    private readonly listener: string,
  ) {}

  async admit(demand: Demand): Promise<Admitted> {
    const began = performance.now();
    if (this.crowdingKeys.length === 0 || began < this.looksPastAt) return this.admitPage(demand, []);
    const past = await this.admitPage(demand, this.crowdingKeys);
    const ended = performance.now();
    this.looksPastAt = ended + Math.max(LOOK_PAST.leastGapMs, LOOK_PAST.restFactor * (ended - began));
    const first = await this.admitPage(demand, []);
    return { ...first, hasEndedSubmitted: first.hasEndedSubmitted || past.hasEndedSubmitted };
  }

  private async admitPage(demand: Demand, passedKeys: readonly string[]): Promise<Admitted> {
    const { listener, context } = this;
    const { deliveries } = context.driver;
    const [{ name, version }, { rows, now }] = await Promise.all([
      deliveries.readGuard(admissionGuard(listener)),
      deliveries.readIncoming(listener, ADMITTED_AT_ONCE, passedKeys),
    ]);
    const isFullPage = rows.length === ADMITTED_AT_ONCE;
    if (passedKeys.length === 0)
      this.crowdingKeys = isFullPage ? [...new Set(rows.flatMap(({ key }) => key ?? []))] : [];
    const { arrivals, unplacedIds } = sortIncoming(rows, now, {
      needsPlacement: demand.listener.needsPlacement,
      placements: demand.placements!,
      skipsWaits: context.skipsWaits,
      passedKeys,
    });
    const unplaced = passedKeys.length === 0 ? await this.readUnplaced(unplacedIds) : [];
    if (arrivals.length === 0) return { unplaced, isBehind: false, hasEndedSubmitted: false };

    const { changes, keys, hasLeftSome } = await this.decide(arrivals, demand.listener.everyInstance, now);
    // What a crash undoes is admitted again, and a claim that is flushed takes this with it.
    const { isOutdated, verdicts } = await deliveries.apply({
      listener,
      isExclusive: true,
      mayBeLost: true,
      guard: { name, version, value: null },
      changes,
      keys,
    });
    const hasMore = (isFullPage || hasLeftSome) && verdicts.includes('done');
    return {
      unplaced,
      isBehind: isOutdated || verdicts.includes('stale') || hasMore,
      hasEndedSubmitted: changes.some(({ records }) => records?.some(({ table }) => table === 'result')),
    };
  }

  private async decide(
    arrivals: readonly Arrival[],
    everyInstance: boolean,
    now: StoreTime,
  ): Promise<{ changes: Change[]; keys: KeyOfInstance[]; hasLeftSome: boolean }> {
    const instances = everyInstance ? await this.readRecipients() : [''];
    const keys = [...new Set(arrivals.flatMap(({ row }) => row?.key ?? []))].flatMap((key) =>
      instances.map((instance) => ({ key, instance })),
    );
    const [stateOf, uses] = await Promise.all([this.readKeys(keys, arrivals), this.readUses(arrivals)]);
    const { others, firstUses, repeats } = findRepeats(arrivals, uses);
    const admissions = admit(others, { now, instances, stateOf, firstUses });
    const drops = await this.dropAll(repeats, admissions, now);
    return { changes: [...admissions, ...drops], keys, hasLeftSome: drops.length < repeats.size };
  }

  /** A repeat that somebody waits for changes its first delivery too. If this round changes that, it takes the next. */
  private async dropAll(
    repeats: Repeats['repeats'],
    admissions: readonly Change[],
    now: StoreTime,
  ): Promise<Change[]> {
    const awaited = [...repeats].flatMap(([id, rows]) =>
      id && rows.some((row) => row.isSubmitted) ? id : [],
    );
    const firsts =
      awaited.length > 0 ? (await this.context.driver.deliveries.readRows(this.listener, awaited)).rows : [];
    const changed = new Set<string | null>(admissions.flatMap(({ rows }) => rows.map(({ row }) => row.id)));
    return [...repeats].flatMap(([id, rows]) => {
      const first = firsts.filter((row) => row.id === id && !row.isSubmitted);
      return first.length > 0 && changed.has(id) ? [] : dropRepeats(rows, id, first, now);
    });
  }

  private async readUnplaced(ids: readonly string[]): Promise<readonly Unplaced[]> {
    if (ids.length === 0) return [];
    const { deliveries, bytes } = UNPLACED_AT_ONCE;
    return (await this.context.driver.deliveries.readWithData(this.listener, ids.slice(0, deliveries), bytes))
      .rows;
  }

  private async readRecipients(): Promise<string[]> {
    const { listener } = this;
    const { records } = this.context.driver;
    const [running, versions] = await Promise.all([
      records.read('instance', { gone: false }),
      records.read('subscription', { listener }),
    ]);
    return recipientsOf(listener, running.rows, versions.rows);
  }

  private async readKeys(
    keys: readonly KeyOfInstance[],
    arrivals: readonly Arrival[],
  ): Promise<(key: string, instance: string) => KeyState> {
    const rowsEach = arrivals.some(({ row }) => row && merges(row)) ? ROWS_OF_A_MERGING_KEY : 1;
    const states =
      keys.length > 0 ? await this.context.driver.deliveries.readKeys(this.listener, keys, rowsEach) : [];
    const byKey = new Map(keys.map(({ key, instance }, index) => [`${key} ${instance}`, states[index]!]));
    return (key, instance) => byKey.get(`${key} ${instance}`)!;
  }

  private async readUses(arrivals: readonly Arrival[]): Promise<readonly Records['idempotency'][]> {
    const hashes = arrivals.flatMap(({ row }) => row?.idempotencyHash ?? []);
    if (hashes.length === 0) return [];
    const where = { listener: this.listener, hash: { oneOf: hashes } };
    return (await this.context.driver.records.read('idempotency', where)).rows;
  }
}

function merges({ isUnique, debounceUntil }: DeliveryRow): boolean {
  return isUnique || debounceUntil !== null;
}
