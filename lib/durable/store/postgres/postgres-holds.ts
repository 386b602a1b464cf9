import { randomUUID } from 'node:crypto';
import { clearInterval, setInterval } from 'node:timers';
import type { Outcome } from '../../../orms/moments.js';
import type { Timings } from '../../timings.js';
import { escapeListenerId } from '../listener-id.js';
import type { NewDelivery } from '../new-delivery.js';
import type { Hold } from '../outbox.js';
import { inStatements, rowsOf } from './delivery-rows.js';
import type { StoreSql } from './store-sql.js';

/** The argument of `durable_settle_hold`. */
interface Settlement {
  readonly id: string;
  readonly outcome: Outcome;
  /** The listeners whose deliveries need no admission. */
  readonly plain: readonly string[];
}

/** This instance's holds. Each has a lease, so that others can tell when its process has ended. */
export class PostgresHolds {
  /** By id. One that has a settlement is waiting for the store to take that. */
  private readonly open = new Map<string, Settlement | undefined>();
  private heartbeat: NodeJS.Timeout | undefined;

  constructor(
    private readonly sql: StoreSql,
    private readonly timings: Timings,
    private readonly whenRegistered: () => Promise<void>,
  ) {}

  hold(rows: readonly NewDelivery[]): Hold {
    const id = randomUUID();
    this.open.set(id, undefined);
    this.heartbeat ??= setInterval(() => void this.beat(), this.timings.heartbeat * 1000).unref();
    const plain = new Set(rows.map(({ listenerId }) => listenerId));
    for (const { listenerId, needsAdmission } of rows) if (needsAdmission) plain.delete(listenerId);
    const settle = async (outcome: Outcome): Promise<void> => {
      const settlement = { id, outcome, plain: Array.from(plain, escapeListenerId) };
      try {
        await settleHold(this.sql, settlement);
        this.open.delete(id);
      } catch (error) {
        this.open.set(id, settlement);
        throw error;
      }
    };
    return { stored: this.store(id, rows), settle };
  }

  close(): void {
    clearInterval(this.heartbeat);
  }

  // One statement after another, so that each has its own time.
  private async store(id: string, rows: readonly NewDelivery[]): Promise<void> {
    await this.whenRegistered();
    for (const part of inStatements(rows)) {
      const { deliveries, bodies } = rowsOf(part, id);
      await this.sql.database.query(
        `SELECT ${this.sql.schema}.durable_insert_held($1::uuid, $2::float8, $3::text, $4::text) FOR UPDATE`,
        [id, this.timings.claimLease, JSON.stringify(deliveries), JSON.stringify(bodies)],
      );
    }
  }

  private async beat(): Promise<void> {
    if (this.open.size === 0) return;
    try {
      await this.sql.change(
        `UPDATE ${this.sql.schema}.durable_hold SET expires_at = now() + interval '${this.timings.claimLease} seconds'
         WHERE id = ANY(ARRAY(SELECT id FROM ${this.sql.schema}.durable_hold
           WHERE id IN (SELECT jsonb_array_elements_text($1)::uuid) FOR UPDATE SKIP LOCKED))`,
        [...this.open.keys()],
      );
      for (const settlement of this.open.values()) {
        if (!settlement) continue;
        await settleHold(this.sql, settlement);
        this.open.delete(settlement.id);
      }
    } catch {
      // The store is away, which the instance's own heartbeat reports.
    }
  }
}

/** For the holds of processes that have ended. One whose release had begun is released. */
export async function settleAbandonedHolds(sql: StoreSql): Promise<void> {
  const abandoned = await sql.read<{ id: string }>(
    `SELECT id FROM ${sql.schema}.durable_hold WHERE expires_at < now()`,
  );
  for (const { id } of abandoned) await settleHold(sql, { id, outcome: 'unknown', plain: [] });
}

async function settleHold(sql: StoreSql, settlement: Settlement): Promise<void> {
  let isSettled = false;
  while (!isSettled) isSettled = await sql.call<boolean>('durable_settle_hold', settlement);
}
