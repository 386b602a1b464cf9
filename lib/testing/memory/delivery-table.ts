import type {
  NewRow,
  NewRows,
  RowValues,
  RowWithData,
  StoreTime,
} from '../../durable/store/driver/delivery-row.js';
import { SortedIndex } from './sorted-index.js';

type Index = SortedIndex<RowWithData>;

const BLANK = {
  instance: '',
  revision: 0,
  priority: 0,
  groupKey: '',
  key: null,
  idempotencyHash: null,
  isUnique: false,
  isSubmitted: false,
  hold: null,
  claim: null,
  isAhead: false,
  ending: null,
  attempts: 0,
  crashesInARow: 0,
  isSuspect: false,
  isPostponed: false,
  retries: null,
  retryDelaySeconds: null,
  timeoutSeconds: null,
  errors: null,
  errorGroup: null,
  failingSince: null,
  failedAt: null,
} satisfies Partial<RowWithData>;

/** The deliveries, with their indexes. A row is replaced and never changed, so one that was read stays as it was. */
export class DeliveryTable {
  /** Rises with each change. */
  writes = 0;
  private readonly indexes: Index[] = [];
  private lastPosition = 0;

  readonly byId = this.index(() => []);
  readonly incoming = this.index((row) => row.state === 'incoming' && [row.position]);
  readonly delayed = this.index((row) => row.state === 'delayed' && [row.dueAt]);
  readonly active = this.index((row) => row.claim !== null && [row.claim]);
  readonly claimable = this.index(
    ({ state, claim, groupKey, instance, priority, dueAt, position }) =>
      state === 'waiting' && claim === null && [groupKey, instance, priority, dueAt, position],
  );
  readonly admitted = this.index(
    ({ state, key, instance, position }) => key !== null && state !== 'incoming' && [key, instance, position],
  );

  /** Of one listener, or of all. */
  rows(listener?: string): RowWithData[] {
    return [...this.byId.within(listener === undefined ? [] : [listener])];
  }

  copiesOf(listener: string, id: string): RowWithData[] {
    return [...this.byId.within([listener, id])];
  }

  insert({ deliveries, bodies }: NewRows, now: StoreTime): void {
    const shared = new Map(bodies.map(({ id, body }) => [id, body]));
    for (const { bodyId, data, ...row } of deliveries) {
      this.add(this.rowOf(row, { ...data, body: data.body ?? shared.get(bodyId!)! }, now));
    }
  }

  update(row: RowWithData, values: RowValues): RowWithData {
    this.delete(row);
    return this.add({ ...row, ...copyOf(values), revision: row.revision + 1 });
  }

  copy(row: RowWithData, values: RowValues): void {
    this.add({ ...row, ...copyOf(values), revision: 0 });
  }

  delete(row: RowWithData): void {
    this.writes++;
    for (const index of this.indexes) index.remove(row);
  }

  private add(row: RowWithData): RowWithData {
    this.writes++;
    for (const index of this.indexes) index.add(row);
    return row;
  }

  private rowOf(
    { delaySeconds = 0, maxSeconds, ...given }: Omit<NewRow, 'data' | 'bodyId'>,
    data: RowWithData['data'],
    now: StoreTime,
  ): RowWithData {
    this.lastPosition++;
    return {
      ...BLANK,
      position: this.lastPosition,
      publishedAt: now,
      dueAt: now + delaySeconds * 1000,
      debounceUntil: maxSeconds === undefined ? null : now + maxSeconds * 1000,
      ...copyOf({ ...given, data }),
    };
  }

  /** Each index begins with the listener, and ends with the rest of the primary key. */
  private index(keyOf: (row: RowWithData) => (string | number)[] | false): Index {
    const index: Index = new SortedIndex((row) => {
      const key = keyOf(row);
      return key && [row.listener, ...key, row.id, row.instance];
    });
    this.indexes.push(index);
    return index;
  }
}

/** Through JSON, as into a database. The deliveries of one event go on sharing its body. */
function copyOf<Values extends RowValues>(values: Values): Values {
  const { data } = values;
  const copy = JSON.parse(
    JSON.stringify({ ...values, data: data && { ...data, body: undefined } }),
  ) as Values;
  return data ? { ...copy, data: { ...copy.data, body: data.body } } : copy;
}
