import type { Guard } from '../../durable/store/driver/changes.js';
import type { StoreTime } from '../../durable/store/driver/delivery-row.js';
import { DeliveryTable } from './delivery-table.js';
import { MemoryRecords } from './memory-records.js';

/** All that a database would keep. */
export class MemoryTables {
  readonly deliveries = new DeliveryTable();
  readonly records: MemoryRecords;
  /** By name. */
  readonly guards = new Map<string, Guard>();
  /** The ids of the claims. Only this process has any, so none ever lapses. */
  readonly claims = new Set<string>();

  constructor(readonly now: () => StoreTime) {
    this.records = new MemoryRecords(now);
  }

  isPaused(listener: string): boolean {
    return this.records.select('pause', { listener }).length > 0;
  }

  empty(): void {
    for (const row of this.deliveries.rows().reverse()) this.deliveries.delete(row);
    this.records.empty();
    this.guards.clear();
    this.claims.clear();
  }
}
