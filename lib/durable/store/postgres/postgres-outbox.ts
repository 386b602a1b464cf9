import type { NewDelivery } from '../new-delivery.js';
import type { Hold, Outbox } from '../outbox.js';
import { type CallerParts, CallerTransactions } from './caller-transactions.js';
import type { Database } from './connection/database.js';
import { insertionOfRows, insertSql, rowsOf } from './delivery-rows.js';
import type { PostgresHolds } from './postgres-holds.js';
import { WriteBatcher } from './write-batcher.js';

export interface OutboxParts extends CallerParts {
  readonly database: Database;
  readonly timeoutMs: number;
  readonly holds: PostgresHolds;
}

/** One publish, as the items of two JSON arrays. */
interface JsonItems {
  readonly rows: string;
  readonly bodies: string;
}

/** Writes new deliveries. In a caller's transaction it only inserts: it reads nothing, locks nothing and notifies nobody. */
export class PostgresOutbox implements Outbox {
  private readonly batcher: WriteBatcher<JsonItems>;
  private readonly transactions: CallerTransactions;

  constructor(private readonly parts: OutboxParts) {
    this.transactions = new CallerTransactions(parts);
    this.batcher = new WriteBatcher(
      { whenReady: parts.whenRegistered, store: (items, timeLeftMs) => this.storeBatch(items, timeLeftMs) },
      parts.timeoutMs,
    );
  }

  append(rows: readonly NewDelivery[]): Promise<void> {
    const items = toJsonItems(rows);
    return this.batcher.write(items, items.rows.length + items.bodies.length);
  }

  join(...transaction: Parameters<Outbox['join']>): ReturnType<Outbox['join']> {
    return this.transactions.join(...transaction);
  }

  hold(rows: readonly NewDelivery[]): Hold {
    return this.parts.holds.hold(rows);
  }

  private async storeBatch(items: readonly JsonItems[], timeLeftMs: number): Promise<void> {
    const rows = items.map((item) => item.rows);
    const bodies = items.map((item) => item.bodies).filter(Boolean);
    const { database, schema } = this.parts;
    const insertion = insertionOfRows(`[${rows.join()}]`, `[${bodies.join()}]`);
    await database.query(insertSql(schema, insertion), insertion.values, timeLeftMs);
  }
}

function toJsonItems(newDeliveries: readonly NewDelivery[]): JsonItems {
  const { deliveries, bodies } = rowsOf(newDeliveries);
  return { rows: JSON.stringify(deliveries).slice(1, -1), bodies: JSON.stringify(bodies).slice(1, -1) };
}
