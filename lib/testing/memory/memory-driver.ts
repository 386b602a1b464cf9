import type { StoreTime } from '../../durable/store/driver/delivery-row.js';
import type { Driver } from '../../durable/store/driver/driver.js';
import { DONE } from '../../support/promises.js';
import { MemoryDeliveries } from './memory-deliveries.js';
import { MemoryInserts } from './memory-inserts.js';
import { MemoryQueries } from './memory-queries.js';
import type { MemoryTables } from './memory-tables.js';

/** A database for one app, which ends with it. */
export function memoryDriver(tables: MemoryTables): Driver {
  return {
    isShared: false,
    inserts: new MemoryInserts(tables),
    deliveries: new MemoryDeliveries(tables),
    records: tables.records,
    queries: new MemoryQueries(tables),
    now: (): Promise<StoreTime> => Promise.resolve(tables.now()),
    sweep: () => DONE,
    empty() {
      tables.empty();
      return DONE;
    },
    close: () => DONE,
  };
}
