import { randomUUID } from 'node:crypto';
import { clearInterval, setInterval } from 'node:timers';
import type { Outcome } from '../../orms/moments.js';
import { groupBy } from '../../support/group-by.js';
import { ChangeBatcher } from './change-batcher.js';
import type { RowChange } from './driver/changes.js';
import type { DeliveryRow, StoreTime } from './driver/delivery-row.js';
import { escapeListenerId } from './listener-id.js';
import type { NewDelivery } from './new-delivery.js';
import { released, releasedInDoubt, rolledBack } from './rules/holds.js';
import { newRowsOf } from './rules/new-rows.js';
import type { StoreContext } from './store-context.js';

const SETTLED_AT_ONCE = { rows: 2000, bytes: 8_000_000 };

/** The deliveries of a transaction that cannot write to the store. They keep their places in their keys, and do not run. */
export interface Hold {
  /** Resolves when all are stored. */
  readonly stored: Promise<void>;
  /**
   * Releases them after a commit, and deletes them after a rollback. With an unknown outcome they are released in doubt,
   * as they are if this process ends first. If it rejects, the store goes on trying.
   */
  settle(outcome: Outcome): Promise<void>;
}

interface Settlement {
  readonly id: string;
  readonly outcome: Outcome;
  /** By listener. The deliveries of one that is missing are left to admission. */
  readonly needsAdmission?: ReadonlyMap<string, boolean>;
}

/** This instance's holds. Each has a lease, so that others can tell when its process has ended. */
export class Holds {
  /** By id. One that has a settlement is waiting for the store to take that. */
  private readonly open = new Map<string, Settlement | undefined>();
  private readonly changes: ChangeBatcher;
  private heartbeat: NodeJS.Timeout | undefined;
  /** The store's time when it was last read, and ours. */
  private clock: { readonly now: StoreTime; readonly at: number } | undefined;

  constructor(
    private readonly context: StoreContext,
    private readonly whenRegistered: () => Promise<void>,
  ) {
    this.changes = new ChangeBatcher(context.driver.deliveries);
  }

  hold(parts: Iterable<readonly NewDelivery[]>): Hold {
    const id = randomUUID();
    const needsAdmission = new Map<string, boolean>();
    this.open.set(id, undefined);
    this.heartbeat ??= setInterval(() => void this.beat(), this.context.timings.heartbeat * 1000).unref();
    return {
      stored: this.store(id, parts, needsAdmission),
      settle: (outcome) => this.settleOwn({ id, outcome, needsAdmission }),
    };
  }

  /** For the holds of processes that have ended. One whose release had begun is released. */
  async settleAbandoned(): Promise<void> {
    const { now, rows } = await this.context.driver.records.read('hold', {});
    for (const { id, expiresAt, outcome } of rows)
      if (expiresAt < now && !this.open.has(id)) await this.settle({ id, outcome: outcome ?? 'unknown' });
  }

  close(): void {
    clearInterval(this.heartbeat);
  }

  // Each part writes the hold's record again, so that no held delivery is without one, however late it arrives.
  private async store(
    id: string,
    parts: Iterable<readonly NewDelivery[]>,
    needsAdmission: Map<string, boolean>,
  ): Promise<void> {
    await this.whenRegistered();
    for (const part of parts) {
      for (const [listenerId, deliveries] of groupBy(part, (delivery) => delivery.listenerId)) {
        const listener = escapeListenerId(listenerId);
        if (!needsAdmission.get(listener))
          needsAdmission.set(
            listener,
            deliveries.some((delivery) => delivery.needsAdmission),
          );
      }
      const put = { id, expiresAt: await this.endOfLease(), outcome: null };
      const { verdicts } = await this.context.driver.deliveries.apply({
        // No listener has such an id, so it waits for none. There are sixteen, since a driver may take each in turn.
        listener: `/holds-${id[0]}`,
        isExclusive: false,
        changes: [{ rows: [], records: [{ table: 'hold', put }], inserts: newRowsOf(part, id) }],
      });
      if (verdicts[0] !== 'done') throw lockedHold();
    }
  }

  private async endOfLease(): Promise<StoreTime> {
    const { driver, timings } = this.context;
    if (!this.clock || performance.now() - this.clock.at > timings.heartbeat * 1000)
      this.clock = { now: await driver.now(), at: performance.now() };
    return this.clock.now + performance.now() - this.clock.at + timings.claimLease * 1000;
  }

  private async beat(): Promise<void> {
    if (this.open.size === 0) return;
    try {
      const expiresAt = await this.endOfLease();
      await this.context.driver.records.update(
        'hold',
        { id: { oneOf: [...this.open.keys()] } },
        { expiresAt },
      );
      for (const settlement of [...this.open.values()]) if (settlement) await this.settleOwn(settlement);
    } catch {
      // The store is away, which the instance's own heartbeat reports.
    }
  }

  private async settleOwn(settlement: Settlement): Promise<void> {
    const { id, outcome } = settlement;
    let isSettled = false;
    try {
      // From now on anybody can finish it.
      await this.context.driver.records.update('hold', { id }, { outcome });
      isSettled = await this.settle(settlement);
    } finally {
      if (isSettled) this.open.delete(id);
      else this.open.set(id, settlement);
    }
  }

  /** In the order of the positions. False if it has stopped at a row that is locked. */
  private async settle(settlement: Settlement): Promise<boolean> {
    const { deliveries, records } = this.context.driver;
    for (let hasMore = true; hasMore;) {
      const { now, rows } = await deliveries.readHeld(settlement.id, SETTLED_AT_ONCE.rows);
      hasMore = rows.length === SETTLED_AT_ONCE.rows;
      const applying = Array.from(
        groupBy(rows, (row) => row.listener),
        async ([listener, held]) => {
          const changed = await this.decide(settlement, listener, held, now);
          const verdict = await this.changes.apply(listener, { rows: changed });
          if (verdict === 'stale' || changed.length < held.length) hasMore = true;
          return verdict;
        },
      );
      if ((await Promise.all(applying)).includes('locked')) return false;
    }
    await records.delete('hold', { id: settlement.id });
    return true;
  }

  /** For all of `held`, or for the first of them. */
  private async decide(
    { id, outcome, needsAdmission }: Settlement,
    listener: string,
    held: readonly DeliveryRow[],
    now: StoreTime,
  ): Promise<RowChange[]> {
    if (outcome === 'rolled back') return held.map(rolledBack);
    if (outcome === 'committed')
      return held.map((row) => released(row, needsAdmission?.get(listener) ?? true, now));
    const ids = held.map((row) => row.id);
    const { rows } = await this.context.driver.deliveries.readWithData(listener, ids, SETTLED_AT_ONCE.bytes);
    return rows.filter((row) => row.hold === id).map(releasedInDoubt);
  }
}

function lockedHold(): Error {
  return new Error(
    'Cannot store the durable events of this transaction, because another session has locked its row of the ' +
      'table of holds. End that session, and run the work again.',
  );
}
