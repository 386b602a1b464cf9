import { setTimeout } from 'node:timers/promises';
import type { EventState } from '../stored-events.js';
import type { StoreTime } from './driver/delivery-row.js';
import type { Driver } from './driver/driver.js';
import type { Records } from './driver/records.js';
import { abortion } from './rules/abort.js';
import { shownState } from './rules/shown-state.js';
import { noteCancelledTicks } from './schedule-views.js';
import type { StoreContext } from './store-context.js';

const IDS_AT_ONCE = 1000;
/** An `everyInstance` delivery has a row for each instance. */
const MOST_COPIES = 100 * IDS_AT_ONCE;
const DAY_MS = 86_400_000;
const ABORT_TRIES = 50;
const PAUSE_AFTER_LOCK_MS = 100;

/** A delivery that is still in the store. */
export interface OpenDelivery {
  readonly id: string;
  readonly listener: string;
  readonly state: EventState;
  readonly isSubmitted: boolean;
  /** The message of its latest error. */
  readonly error?: string;
}

/** What is kept of a submitted delivery that has ended. result-text.ts reads its `value`. */
export type EndedDelivery = Records['result'] & { readonly state: 'delivered' | 'cancelled' };

/** A repeat of a delivery that has ended, and whose end is not kept. */
export interface ForgottenDelivery {
  readonly id: string;
  readonly state: 'unknown';
}

/** Its `id` is not the one that was asked for if that was a repeat, which stands for this delivery. */
export type Found = OpenDelivery | EndedDelivery | ForgottenDelivery;

type Stored = OpenDelivery | Records['result'];

/** Single deliveries by their ids, before and after their end. */
export class Results {
  private readonly driver: Driver;

  constructor({ driver }: StoreContext) {
    this.driver = driver;
  }

  /** Leaves out the ids that the store does not know. */
  async find(ids: readonly string[]): Promise<Map<string, Found>> {
    const stored = new Map<string, Stored>();
    const asked = new Set<string>();
    let wanted = [...new Set(ids)];
    while (wanted.length > 0) {
      const batch = wanted.splice(0, IDS_AT_ONCE);
      for (const id of batch) asked.add(id);
      for (const each of await this.read(batch)) {
        stored.set(each.id, each);
        if (each.state === 'merged' && each.standsFor !== null) wanted.push(each.standsFor);
      }
      wanted = [...new Set(wanted)].filter((id) => !asked.has(id));
    }
    return new Map(ids.filter((id) => stored.has(id)).map((id) => [id, followMerges(id, stored)]));
  }

  /** The texts by id, for result-text.ts to read. */
  async progressOf(ids: readonly string[]): Promise<Map<string, string>> {
    const { rows } = await this.driver.records.read('progress', { id: { oneOf: ids } });
    return new Map(rows.map(({ id, value }) => [id, value]));
  }

  async putProgress(reports: readonly Omit<Records['progress'], 'expiresAt'>[]): Promise<void> {
    const expiresAt = (await this.driver.now()) + DAY_MS;
    // In one order on all instances, so that two writes cannot deadlock.
    const sorted = reports.toSorted((a, b) => (a.id < b.id ? -1 : 1));
    await this.driver.records.put(
      'progress',
      sorted.map((report) => ({ ...report, expiresAt })),
    );
  }

  /** False if the delivery has ended already, or is unknown. After a `true`, wake all instances. */
  async abort(id: string): Promise<boolean> {
    const { deliveries } = this.driver;
    for (let tries = 0; tries < ABORT_TRIES; tries++) {
      const found = (await this.find([id])).get(id);
      if (!found || !isOpen(found)) return false;
      const { listener } = found;
      // One that a debounce has replaced may still be active, beside the delivery that it stands for.
      const { rows, now } = await deliveries.readRows(listener, [...new Set([id, found.id])]);
      // It may have been merged just now.
      const target = rows.find((row) => row.id === found.id);
      if (!target || (target.isSubmitted && target.ending === 'replaced')) continue;
      const change = abortion(rows, now);
      if (!change) return false;
      const { verdicts } = await deliveries.apply({ listener, isExclusive: true, changes: [change] });
      if (verdicts[0] === 'done') {
        await noteCancelledTicks({ driver: this.driver }, listener, [found.id]);
        return true;
      }
      if (verdicts[0] === 'locked') await setTimeout(PAUSE_AFTER_LOCK_MS);
    }
    throw new Error(
      `abort(): the delivery ${id} is locked by another transaction, and was not changed. Try again when that has ended.`,
    );
  }

  /** Before the records that expire by `now` are deleted: a repeat's id lasts as long as the delivery that it stands for. */
  async prolongRepeats(now: StoreTime): Promise<void> {
    const { records } = this.driver;
    const expired = { state: 'merged', expiresAt: { below: now } } as const;
    for (;;) {
      const { rows } = await records.read('result', expired, { orderBy: 'expiresAt', limit: IDS_AT_ONCE });
      if (rows.length === 0) return;
      const found = await this.find(rows.map(({ id }) => id));
      const repeats = rows.map((repeat) => {
        const target = found.get(repeat.id);
        return { ...repeat, standsFor: target?.id ?? null, expiresAt: expiryOf(target, now) };
      });
      const kept = repeats.filter(({ expiresAt }) => expiresAt >= now);
      const dropped = repeats.filter(({ expiresAt }) => expiresAt < now).map(({ id }) => id);
      if (kept.length > 0) await records.put('result', kept);
      if (dropped.length > 0) await records.delete('result', { id: { oneOf: dropped } });
    }
  }

  // One change deletes a row and adds its record, so a delivery that ends between two reads is found by the third.
  private async read(ids: readonly string[]): Promise<Stored[]> {
    const stored: Stored[] = [];
    let missing = ids;
    for (const read of [this.readEnded, this.readOpen, this.readEnded]) {
      const found = await read(missing);
      const foundIds = new Set(found.map(({ id }) => id));
      stored.push(...found);
      missing = missing.filter((id) => !foundIds.has(id));
      if (missing.length === 0) break;
    }
    return stored;
  }

  private readonly readEnded = async (ids: readonly string[]): Promise<readonly Stored[]> =>
    (await this.driver.records.read('result', { id: { oneOf: ids } })).rows;

  private readonly readOpen = async (ids: readonly string[]): Promise<readonly Stored[]> => {
    const { rows, now } = await this.driver.queries.list({ ids }, { limit: MOST_COPIES });
    return rows.map((row) => ({
      id: row.id,
      listener: row.listener,
      state: shownState(row, now),
      isSubmitted: row.isSubmitted,
      error: row.errors?.at(-1)?.message,
    }));
  };
}

export function isOpen(found: Found): found is OpenDelivery {
  return 'isSubmitted' in found;
}

function followMerges(id: string, stored: ReadonlyMap<string, Stored>): Found {
  let current = id;
  // Bounded, since a damaged store could have a cycle.
  for (let steps = 0; steps <= stored.size; steps++) {
    const found = stored.get(current);
    if (!found) break;
    if (found.state !== 'merged') return found as Found;
    if (found.standsFor === null) break;
    current = found.standsFor;
  }
  return { id: current, state: 'unknown' };
}

function expiryOf(target: Found | undefined, now: StoreTime): StoreTime {
  if (!target || target.state === 'unknown') return 0;
  return isOpen(target) ? now + DAY_MS : target.expiresAt;
}
