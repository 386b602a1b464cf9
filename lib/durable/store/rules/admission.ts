import { groupBy } from '../../../support/group-by.js';
import type { Change } from '../driver/changes.js';
import type { DeliveryRow, StoreTime } from '../driver/delivery-row.js';
import type { KeyState } from '../driver/driver.js';
import type { RecordChange, Records } from '../driver/records.js';
import type { Arrival } from './arrivals.js';
import { merge } from './merging.js';
import { recordsOfEnd } from './results.js';
import { becoming, changeOf } from './row-change.js';
import { stateAt } from './shown-state.js';

export interface AdmissionFacts {
  readonly now: StoreTime;
  /** Who gets a copy. For a listener with no `everyInstance` that is '' alone. */
  readonly instances: readonly string[];
  readonly stateOf: (key: string, instance: string) => KeyState;
  /** By the id of its delivery. */
  readonly firstUses: ReadonlyMap<string | null, Records['idempotency']>;
}

/** Admits incoming deliveries. Those of one key share a change, so that none of them is admitted out of order. */
export function admit(arrivals: readonly Arrival[], facts: AdmissionFacts): Change[] {
  const units = groupBy(arrivals, (arrival) => arrival.row?.key ?? arrival);
  return Array.from(units.values(), (unit) => {
    const change =
      unit[0]!.row && facts.instances.length > 0 ? admitAll(unit, facts) : dropAll(unit, facts.now);
    const uses = unit.flatMap(({ stored }) => facts.firstUses.get(stored.id) ?? []);
    return {
      ...change,
      records: [...change.records, ...uses.map((put) => ({ table: 'idempotency' as const, put }))],
    };
  });
}

/** An `everyInstance` listener with no instance has nobody to deliver to, unless a deploy is making it an ordinary one. */
export function recipientsOf(
  listener: string,
  running: readonly Records['instance'][],
  versions: readonly Records['subscription'][],
): string[] {
  const instances = running.filter(({ broadcasts }) => broadcasts.includes(listener)).map(({ id }) => id);
  return instances.length === 0 && versions.some(({ everyInstance }) => !everyInstance) ? [''] : instances;
}

type ChangeWithRecords = Change & { readonly records: readonly RecordChange[] };

function dropAll(arrivals: readonly Arrival[], now: StoreTime): ChangeWithRecords {
  return {
    rows: arrivals.map(({ stored }) => changeOf(stored)),
    records: arrivals.flatMap(({ stored }) => recordsOfEnd(stored, { state: 'cancelled' }, now)),
  };
}

function admitAll(
  arrivals: readonly Arrival[],
  { now, instances, stateOf }: AdmissionFacts,
): ChangeWithRecords {
  const { key } = arrivals[0]!.row!;
  const keys = instances.map((instance) => {
    const order = new KeyOrder(key === null ? NO_KEY : stateOf(key, instance), now);
    for (const { row } of arrivals) order.add({ ...row!, instance, idempotencyHash: null });
    return order;
  });
  const outcomes = groupBy(
    keys.flatMap(({ admitted }) => admitted),
    ({ id }) => id,
  );
  const changed = keys.flatMap(({ before, admitted }) =>
    before
      .filter((row) => !admitted.includes(row))
      .map((row) =>
        becoming(
          row,
          admitted.filter(({ id }) => id === row.id),
        ),
      ),
  );
  return {
    rows: [...changed, ...arrivals.map(({ stored }) => becoming(stored, outcomes.get(stored.id) ?? []))],
    records: keys[0]!.records,
  };
}

const NO_KEY: KeyState = { lastPosition: 0, rows: [] };

/** The admitted deliveries of one key. Only the first may run, and the others are blocked behind it. */
class KeyOrder {
  readonly before: readonly DeliveryRow[];
  readonly records: RecordChange[] = [];
  admitted: DeliveryRow[];
  private lastPosition: number;

  constructor(
    { lastPosition, rows }: KeyState,
    private readonly now: StoreTime,
  ) {
    this.before = rows;
    this.admitted = [...rows];
    this.lastPosition = lastPosition;
  }

  add(row: DeliveryRow): void {
    const { admitted, arrival, merged } = merge(this.admitted, row);
    if (admitted !== this.admitted) this.admitted = [...admitted];
    for (const each of merged?.rows ?? [])
      this.records.push(...recordsOfEnd(each, { state: 'merged', standsFor: merged!.into }, this.now));
    if (!arrival) return;
    // One that has committed late goes behind those that are there.
    this.lastPosition = Math.max(arrival.position, this.lastPosition + 1);
    const state = admitted.length > 0 ? 'blocked' : stateAt(arrival.dueAt, this.now);
    this.admitted.push({ ...arrival, state, position: this.lastPosition });
  }
}
