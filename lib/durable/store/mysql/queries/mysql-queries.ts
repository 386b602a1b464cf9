import { groupBy } from '../../../../support/group-by.js';
import type { ErrorGroup } from '../../../stored-events.js';
import type { DeliveryBatch, DeliveryFilter, Page } from '../../delivery-admin.js';
import type { Share } from '../../driver/changes.js';
import type { DeliveryRow, Read, RowWithData, StoredError, StoreTime } from '../../driver/delivery-row.js';
import type { Listed, ListenerCounts, Queries, StalledKey } from '../../driver/queries.js';
import { unescapeListenerId } from '../../listener-id.js';
import {
  admittedOfKey,
  dataColumns,
  deliveriesBy,
  hasAny,
  ROW_COLUMNS,
  type WithBody,
  withWholeData,
} from '../delivery-sql.js';
import type { Sender } from '../connection/mysql-database.js';
import { type MysqlStore, readWithTime } from '../mysql-store.js';
import { givenRows, literal, NOW } from '../sql-text.js';
import { byId, listenersIn, type Search, searchEach } from './by-listener.js';
import { deliveryCondition, HAS_ERRED, STATE_CONDITIONS } from './filter-sql.js';
import { RecordQueries } from './record-queries.js';

const BATCH_SIZE = 1000;
const MOST_ERROR_GROUPS = 1000;
const KEYS_AT_ONCE = 1000;

type RowName = Pick<DeliveryRow, 'listener' | 'id'>;

interface FoundGroup extends RowName {
  readonly fingerprint: string;
  readonly count: number;
  readonly firstAt: StoreTime;
  readonly lastAt: StoreTime;
}

/** What an operator asks, on MySQL. */
export class MysqlQueries extends RecordQueries implements Queries {
  /** `stalledKeys` goes on from here. */
  private nextKey = '';

  /** `urgent` is for what publishers and workers wait for. */
  constructor(
    store: MysqlStore,
    private readonly urgent: Sender,
  ) {
    super(store);
  }

  listeners(): Promise<string[]> {
    return listenersIn(this.store, this.store.tables.delivery);
  }

  // A failure sets `due_at` anew, and so does the end of the delivery before it in its key.
  counts(): Promise<ListenerCounts[]> {
    const isPending = `d.claim IS NULL AND d.state <> 'failed'`;
    const isInOrder = `d.state = 'waiting' AND d.key IS NOT NULL AND d.debounce_until IS NULL AND NOT d.is_unique`;
    const since = `IF(${isInOrder} OR d.error_group IS NOT NULL, d.published_at, d.due_at)`;
    const states = (['active', 'failed', 'retrying', 'delayed', 'blocked'] as const).map(
      (state) => `SUM(${STATE_CONDITIONS[state]}) AS \`${state}\``,
    );
    return this.store.database.read(
      `SELECT listener, SUM(${isPending}) AS pending, ${states.join()}, SUM(d.is_postponed) AS postponed,
         GREATEST(COALESCE(${NOW} - MIN(IF(${isPending}, ${since}, NULL)), 0), 0) / 1e3 AS oldest_pending_seconds
       FROM ${deliveriesBy(this.store.tables, 'PRIMARY')} GROUP BY listener`,
    );
  }

  async count(filter: DeliveryFilter): Promise<number> {
    const search = { columns: 'COUNT(*) AS count', condition: deliveryCondition(filter), rest: '' };
    return (await this.search<{ count: number }>(filter, search)).reduce((sum, { count }) => sum + count, 0);
  }

  list(filter: DeliveryFilter, page: Page): Promise<Read<Listed<DeliveryRow>>> {
    return this.page(filter, page, ROW_COLUMNS);
  }

  async listWithData(filter: DeliveryFilter, page: Page): Promise<Read<Listed<RowWithData>>> {
    const columns = `${ROW_COLUMNS}, ${dataColumns(this.store.tables)}`;
    const { now, rows } = await this.page<Listed<RowWithData> & WithBody>(filter, page, columns);
    return { now, rows: rows.map(withWholeData) };
  }

  async *find(filter: DeliveryFilter): AsyncIterable<DeliveryBatch> {
    const { database, tables } = this.store;
    for (const listener of await listenersIn(this.store, tables.delivery, filter)) {
      for (let isEarlier = 'true'; ;) {
        const rows = await database.read<Pick<DeliveryRow, 'id' | 'instance'>>(
          `SELECT id, instance FROM ${tables.delivery} d WHERE d.listener = ${literal(listener)} AND ${deliveryCondition(filter)}
             AND ${isEarlier} ORDER BY id DESC, instance DESC LIMIT ${BATCH_SIZE}`,
        );
        for (const [instance, copies] of groupBy(rows, (row) => row.instance))
          yield {
            listenerId: unescapeListenerId(listener),
            instance: instance || undefined,
            ids: copies.map(({ id }) => id),
          };
        if (rows.length < BATCH_SIZE) break;
        const { id, instance } = rows.at(-1)!;
        isEarlier = `d.id <= ${literal(id)} AND (d.id < ${literal(id)} OR d.instance < ${literal(instance)})`;
      }
    }
  }

  async errorGroups(filter: DeliveryFilter): Promise<ErrorGroup[]> {
    const found = await this.search<FoundGroup>(filter, {
      columns: `listener, error_group AS fingerprint, COUNT(*) AS count, MIN(failing_since) AS first_at, MAX(failed_at) AS last_at, MIN(id) AS id`,
      condition: `${deliveryCondition(filter)} AND ${HAS_ERRED}`,
      rest: 'GROUP BY listener, error_group',
      forAll: `ORDER BY count DESC, fingerprint LIMIT ${MOST_ERROR_GROUPS}`,
    });
    found.sort((a, b) => b.count - a.count || (a.fingerprint < b.fingerprint ? -1 : 1));
    const groups = found.slice(0, MOST_ERROR_GROUPS);
    const samples = await this.store.database.read<{ errorGroup: string; errors: StoredError[] | null }>(
      `SELECT d.error_group, d.errors FROM ${this.withCopies(groups)}`,
    );
    const messages = new Map(samples.map(({ errorGroup, errors }) => [errorGroup, errors?.at(-1)?.message]));
    return groups.map(({ fingerprint, listener, count, firstAt, lastAt }) => ({
      fingerprint,
      listenerId: unescapeListenerId(listener),
      message: messages.get(fingerprint) ?? '',
      count,
      firstAt: new Date(firstAt),
      lastAt: new Date(lastAt),
    }));
  }

  async withUnplaced(filter: DeliveryFilter): Promise<string[]> {
    const condition = `${deliveryCondition(filter)} AND d.state = 'incoming' AND d.retries IS NULL`;
    const rows = await this.search<RowName>(filter, { columns: 'listener', condition, rest: 'LIMIT 1' });
    return rows.map(({ listener }) => unescapeListenerId(listener));
  }

  async keysInUse(listener: string, keys: readonly string[]): Promise<string[]> {
    const given = keys.map((key) => [key]);
    const isUsed = hasAny(this.store.tables, 'by_key', `d.key = j.key AND d.listener = ${literal(listener)}`);
    const rows = await this.urgent.read<{ key: string }>(
      `SELECT j.key FROM ${givenRows(['key'], given)} WHERE ${isUsed}`,
    );
    return rows.map(({ key }) => key);
  }

  largestGroups(listener: string, limit: number): Promise<Share[]> {
    return this.store.database.read(
      `SELECT group_key, COUNT(*) AS count FROM ${deliveriesBy(this.store.tables, 'by_turn')}
       WHERE listener = ${literal(listener)} AND group_key > X'' GROUP BY group_key ORDER BY count DESC, group_key LIMIT ${limit}`,
    );
  }

  async stalledKeys(): Promise<StalledKey[]> {
    const { database, tables } = this.store;
    const order = '`key`, listener, instance';
    const keys = await database.read<StalledKey & { firstState: string | null }>(
      `SELECT j.*, (${admittedOfKey(tables, keyOf('j'), { columns: 'f.state' })}) AS first_state FROM (
         SELECT ${order} FROM ${deliveriesBy(tables, 'by_key')} WHERE d.key >= ${literal(this.nextKey)}
         GROUP BY ${order} ORDER BY ${order} LIMIT ${KEYS_AT_ONCE}) j ORDER BY j.key`,
    );
    const last = keys[KEYS_AT_ONCE - 1]?.key;
    // The last key may go on with other listeners, unless it has filled the call alone.
    this.nextKey = last === this.nextKey ? `${last}\0` : (last ?? '');
    return keys
      .filter(({ firstState }) => firstState === 'blocked')
      .map(({ listener, key, instance }) => ({ listener, key, instance }));
  }

  async subscriptionsDigest(): Promise<string> {
    const { digest } = await this.urgent.readOne<{ digest: string }>(
      `SELECT SHA2(COALESCE(GROUP_CONCAT(fingerprint ORDER BY fingerprint), ''), 256) AS digest FROM ${this.store.tables.subscription}`,
    );
    return digest;
  }

  private search<Row>(filter: DeliveryFilter, search: Search): Promise<Row[]> {
    // For the order of the ids, the server would rather read all the rows of a listener that has few errors.
    const isAboutErrors = filter.error !== undefined || filter.states?.join() === 'retrying';
    const hint = isAboutErrors && !filter.ids ? 'FORCE INDEX (by_trouble)' : '';
    return searchEach(this.store, this.store.tables.delivery, filter, { ...search, hint });
  }

  // The ids are found first, so that only the rows of the page are read whole.
  private async page<Row extends RowName>(
    filter: DeliveryFilter,
    { limit, after = '' }: Page,
    columns: string,
  ): Promise<Read<Row>> {
    const condition = `${deliveryCondition(filter)} AND d.id > ${literal(after.toLowerCase())}`;
    const first = `ORDER BY id LIMIT ${limit}`;
    const found = await this.search<RowName>(filter, {
      columns: 'listener, id',
      condition,
      rest: first,
      forAll: first,
    });
    const places = new Map(
      found
        .sort(byId)
        .slice(0, limit)
        .map((place) => [`${place.id} ${place.listener}`, place]),
    );
    const firstOfKey = admittedOfKey(this.store.tables, keyOf('d'), { columns: 'f.id' });
    const { now, rows } = await readWithTime<Row>(
      this.store,
      `SELECT ${columns}, IF(d.state = 'blocked', (${firstOfKey}), NULL) AS blocked_by
       FROM ${this.withCopies([...places.values()])} WHERE ${condition}`,
    );
    return { now, rows: rows.toSorted(byId) };
  }

  /** A FROM clause with these deliveries, and their copies, as `d`. */
  private withCopies(names: readonly RowName[]): string {
    const given = names.map(({ listener, id }) => [listener, id]);
    return `${givenRows(['listener', 'id'], given)} STRAIGHT_JOIN ${deliveriesBy(this.store.tables, 'PRIMARY')}
      ON d.listener = j.listener AND d.id = j.id`;
  }
}

function keyOf(row: string): Record<'key' | 'listener' | 'instance', string> {
  return { key: `${row}.key`, listener: `${row}.listener`, instance: `${row}.instance` };
}
