import type { Answer, Guard, KeyOfInstance, Request } from '../../durable/store/driver/changes.js';
import type { DeliveryRow, Read, RowWithData, StoreTime } from '../../durable/store/driver/delivery-row.js';
import type {
  ActiveRow,
  Adopted,
  ClaimOfListener,
  Deliveries,
  Due,
  DueRequest,
  Findings,
  KeyState,
  Polled,
} from '../../durable/store/driver/driver.js';
import { DONE } from '../../support/promises.js';
import { applyRequest } from './apply-request.js';
import { readDue, upToBytes } from './claiming.js';
import { copyOf } from './memory-records.js';
import type { MemoryTables } from './memory-tables.js';
import { take } from './sorted-index.js';

/** The steps of a worker, in memory. */
export class MemoryDeliveries implements Deliveries {
  constructor(private readonly tables: MemoryTables) {}

  apply(request: Request): Promise<Answer> {
    return Promise.resolve(applyRequest(this.tables, request));
  }

  readGuard<Value>(name: string): Promise<Guard<Value> & { readonly now: StoreTime }> {
    const guard = this.tables.guards.get(name) ?? { name, version: 0, value: null };
    return Promise.resolve({ ...(copyOf(guard) as Guard<Value>), now: this.tables.now() });
  }

  dropGuard(name: string): Promise<void> {
    this.tables.guards.delete(name);
    return DONE;
  }

  readRows(listener: string, ids: readonly string[]): Promise<Read<DeliveryRow>> {
    return this.read(this.rowsOf(listener, ids));
  }

  readWithData(listener: string, ids: readonly string[], bytes: number): Promise<Read<RowWithData>> {
    return this.read(upToBytes(this.rowsOf(listener, ids), bytes));
  }

  readIncoming(listener: string, limit: number, exceptKeys: readonly string[]): Promise<Read<DeliveryRow>> {
    const passed = new Set<string | null>(exceptKeys);
    return this.read(
      take(this.tables.deliveries.incoming.within([listener]), limit, ({ key }) => !passed.has(key)),
    );
  }

  readHeld(hold: string, limit: number): Promise<Read<DeliveryRow>> {
    const held = this.tables.deliveries.rows().filter((row) => row.hold === hold);
    return this.read(held.sort((a, b) => a.position - b.position).slice(0, limit));
  }

  readKeys(listener: string, keys: readonly KeyOfInstance[], rowsEach: number): Promise<KeyState[]> {
    const { admitted } = this.tables.deliveries;
    return Promise.resolve(
      keys.map(({ key, instance }) => ({
        lastPosition: admitted.last([listener, key, instance])?.position ?? 0,
        rows: take(admitted.within([listener, key, instance]), rowsEach),
      })),
    );
  }

  readActive(claims: readonly ClaimOfListener[]): Promise<ActiveRow[]> {
    const { active } = this.tables.deliveries;
    return Promise.resolve(
      claims.flatMap(({ listener, id }) =>
        Array.from(active.within([listener, id]), (row) => ({ ...row, claim: id })),
      ),
    );
  }

  readDue(request: DueRequest): Promise<Due> {
    return Promise.resolve(readDue(this.tables, request));
  }

  poll(listeners: readonly Polled[], soonSeconds: number): Promise<Findings[]> {
    const findings = listeners.map((polled) => this.findingsOf(polled, soonSeconds));
    return Promise.resolve(findings.filter((found) => Object.values(found).includes(true)));
  }

  renew(claims: readonly ClaimOfListener[]): Promise<('kept' | 'lost')[]> {
    return Promise.resolve(claims.map(({ id }) => (this.tables.claims.has(id) ? 'kept' : 'lost')));
  }

  adopt(): Promise<Adopted[]> {
    return Promise.resolve([]);
  }

  private findingsOf({ listener, instance }: Polled, soonSeconds: number): Findings {
    const { claimable, delayed, incoming } = this.tables.deliveries;
    const now = this.tables.now();
    const soon = take(delayed.within([listener]), Infinity, ({ dueAt }) => dueAt <= now + soonSeconds * 1000);
    const rows = [...claimable.within([listener]), ...soon].filter(
      (row) => row.instance === '' || row.instance === instance,
    );
    const due = rows.filter(({ state, dueAt }) => state === 'waiting' || dueAt <= now);
    return {
      listener,
      hasIncoming: incoming.first([listener]) !== undefined,
      hasDue: rows.length > 0 && !this.tables.isPaused(listener),
      hasSuspect: due.some(({ isSuspect }) => isSuspect),
      hasGroups: due.some(({ groupKey }) => groupKey !== ''),
    };
  }

  private rowsOf(listener: string, ids: readonly string[]): RowWithData[] {
    return ids.flatMap((id) => this.tables.deliveries.copiesOf(listener, id));
  }

  private read<Row>(rows: readonly Row[]): Promise<Read<Row>> {
    return Promise.resolve({ now: this.tables.now(), rows });
  }
}
