import { groupBy } from '../../../support/group-by.js';
import type { Answer, Guard, KeyOfInstance, Request } from '../driver/changes.js';
import type { DeliveryRow, Read, RowWithData, StoreTime } from '../driver/delivery-row.js';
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
} from '../driver/driver.js';
import {
  admittedOfKey,
  dataColumns,
  deliveriesBy,
  IS_ACTIVE,
  joinDelivery,
  ROW_COLUMNS,
  type WithBody,
  withWholeData,
} from './delivery-sql.js';
import { type MysqlStore, readWithTime } from './mysql-store.js';
import { givenRows, isOneOf, literal, unionOf } from './sql-text.js';
import { applyRequest } from './steps/apply-request.js';
import { adopt, renew } from './steps/leases.js';
import { poll, readDue } from './steps/looking.js';

/** The steps of a worker, on MySQL. */
export class MysqlDeliveries implements Deliveries {
  constructor(private readonly store: MysqlStore) {}

  apply(request: Request): Promise<Answer> {
    return applyRequest(this.store, request);
  }

  async readGuard<Value>(name: string): Promise<Guard<Value> & { readonly now: StoreTime }> {
    const { now, rows } = await readWithTime<{ version: number; content: Value | null }>(
      this.store,
      `SELECT version, content FROM ${this.store.tables.guard} WHERE name = ${literal(name)}`,
    );
    return { name, now, version: rows[0]?.version ?? 0, value: rows[0]?.content ?? null };
  }

  async dropGuard(name: string): Promise<void> {
    await this.store.database.send([`DELETE FROM ${this.store.tables.guard} WHERE name = ${literal(name)}`]);
  }

  readRows(listener: string, ids: readonly string[]): Promise<Read<DeliveryRow>> {
    return readWithTime(this.store, this.selectByIds(listener, ids, ROW_COLUMNS));
  }

  async readWithData(listener: string, ids: readonly string[], bytes: number): Promise<Read<RowWithData>> {
    const sizes = await this.store.database.read<{ id: string; bodyLength: number }>(
      this.selectByIds(listener, ids, 'id, body_length'),
    );
    const copies = groupBy(sizes, ({ id }) => id);
    const fitting: string[] = [];
    let room = bytes;
    for (const id of ids.filter((each) => copies.has(each))) {
      fitting.push(id);
      for (const { bodyLength } of copies.get(id)!) room -= bodyLength;
      if (room <= 0) break;
    }
    const { now, rows } = await readWithTime<RowWithData & WithBody>(
      this.store,
      this.selectByIds(listener, fitting, `${ROW_COLUMNS}, ${dataColumns(this.store.tables)}`),
    );
    const byId = groupBy(rows.map(withWholeData), ({ id }) => id);
    return { now, rows: fitting.flatMap((id) => byId.get(id) ?? []) };
  }

  readIncoming(listener: string, limit: number, exceptKeys: readonly string[]): Promise<Read<DeliveryRow>> {
    const isWanted = `(d.key IS NULL OR NOT (${isOneOf('d.key', exceptKeys)}))`;
    return this.readFirst(
      'by_arrival',
      `d.listener = ${literal(listener)} AND d.is_admitted = false AND ${isWanted}`,
      limit,
    );
  }

  readHeld(hold: string, limit: number): Promise<Read<DeliveryRow>> {
    return this.readFirst('by_hold', `d.hold = ${literal(hold)}`, limit);
  }

  // Most keys have no delivery, and need no query of their own.
  async readKeys(listener: string, keys: readonly KeyOfInstance[], rowsEach: number): Promise<KeyState[]> {
    const { database, tables } = this.store;
    const name = literal(listener);
    const last = admittedOfKey(
      tables,
      { listener: name, key: 'j.key', instance: 'j.instance' },
      { direction: 'DESC' },
    );
    const given = keys.map(({ key, instance }) => [key, instance]);
    const ends = await database.read<{ position: number | null }>(
      `SELECT (${last}) AS position FROM ${givenRows(['key', 'instance'], given)} ORDER BY j.place`,
    );
    const firsts = keys.flatMap(({ key, instance }, index) => {
      if (ends[index]!.position === null) return [];
      const ofKey = { listener: name, key: literal(key), instance: literal(instance) };
      return admittedOfKey(tables, ofKey, {
        columns: 'f.id, f.instance',
        limit: rowsEach,
      });
    });
    const rows = firsts.length === 0 ? [] : await this.readFound(listener, unionOf(firsts));
    const nameOf = ({ key, instance }: Pick<DeliveryRow, 'key' | 'instance'>): string => `${key} ${instance}`;
    const byKey = groupBy(rows, nameOf);
    return keys.map((key, index) => ({
      lastPosition: ends[index]!.position ?? 0,
      rows: byKey.get(nameOf(key)) ?? [],
    }));
  }

  readActive(claims: readonly ClaimOfListener[]): Promise<ActiveRow[]> {
    const listeners = [...new Set(claims.map(({ listener }) => listener))];
    const ids = claims.map(({ id }) => id);
    return this.store.database.read(
      `SELECT listener, id, group_key, ending, claim FROM ${deliveriesBy(this.store.tables, 'by_turn')}
       WHERE ${isOneOf('d.listener', listeners)} AND ${IS_ACTIVE} AND ${isOneOf('d.claim', ids)}`,
    );
  }

  readDue(request: DueRequest): Promise<Due> {
    return readDue(this.store, request);
  }

  poll(listeners: readonly Polled[], soonSeconds: number): Promise<Findings[]> {
    return poll(this.store, listeners, soonSeconds);
  }

  renew(claims: readonly ClaimOfListener[], leaseSeconds: number): Promise<('kept' | 'locked' | 'lost')[]> {
    return renew(this.store, claims, leaseSeconds);
  }

  adopt(listeners: readonly string[], leaseSeconds: number, othersAfterSeconds: number): Promise<Adopted[]> {
    return adopt(this.store, listeners, leaseSeconds, othersAfterSeconds);
  }

  private selectByIds(listener: string, ids: readonly string[], columns: string): string {
    return `SELECT ${columns} FROM ${deliveriesBy(this.store.tables, 'PRIMARY')}
      WHERE d.listener = ${literal(listener)} AND ${isOneOf('d.id', ids)}`;
  }

  private readFirst(index: string, condition: string, limit: number): Promise<Read<DeliveryRow>> {
    const from = deliveriesBy(this.store.tables, index);
    return readWithTime(
      this.store,
      `SELECT ${ROW_COLUMNS} FROM ${from} WHERE ${condition} ORDER BY d.position LIMIT ${limit}`,
    );
  }

  private async readFound(listener: string, query: string): Promise<DeliveryRow[]> {
    const rows = await this.store.database.read<DeliveryRow>(
      `SELECT ${ROW_COLUMNS} FROM (${query}) j ${joinDelivery(this.store.tables, listener)}`,
    );
    return rows.sort((a, b) => a.position - b.position || (a.id < b.id ? -1 : 1));
  }
}
