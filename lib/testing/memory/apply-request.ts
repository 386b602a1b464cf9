import type {
  Answer,
  Change,
  Finished,
  KeyOfInstance,
  Request,
  Verdict,
} from '../../durable/store/driver/changes.js';
import type { RowWithData } from '../../durable/store/driver/delivery-row.js';
import { stateAt } from '../../durable/store/rules/shown-state.js';
import { claim } from './claiming.js';
import { copyOf } from './memory-records.js';
import type { MemoryTables } from './memory-tables.js';

/** Does the parts of a `Request`, in its order. Nothing comes between them, since none waits. */
export function applyRequest(tables: MemoryTables, request: Request): Answer {
  const { listener, guard, finished = [], changes = [], keys = [], endedClaims = [] } = request;
  if (guard) {
    const version = tables.guards.get(guard.name)?.version ?? 0;
    if (version !== guard.version) return { isOutdated: true, unfinished: [], verdicts: [] };
    tables.guards.set(guard.name, copyOf({ name: guard.name, version: version + 1, value: guard.value }));
  }
  const writer = new Writer(tables, listener);
  const unfinished = finished.flatMap((each) => writer.finish(each));
  const verdicts = changes.map((change) => writer.make(change));
  writer.unblock(keys);
  if (unfinished.length === 0 && !verdicts.includes('stale'))
    for (const id of endedClaims) tables.claims.delete(id);

  const answer = { isOutdated: false, unfinished, verdicts };
  if (!request.claim) return answer;
  const hasIncoming = tables.deliveries.incoming.first([listener]) !== undefined;
  return { ...answer, claimed: claim(tables, listener, request.claim), hasIncoming };
}

/** Changes one listener's deliveries, and remembers the keys of those that it deletes. */
class Writer {
  private readonly freedKeys: KeyOfInstance[] = [];

  constructor(
    private readonly tables: MemoryTables,
    private readonly listener: string,
  ) {}

  /** Returns the ids that it has not deleted. */
  finish({ claim, ids, keepSeconds }: Finished): string[] {
    const unfinished: string[] = [];
    for (const id of ids) {
      const row = this.tables.deliveries.active.first([this.listener, claim, id]);
      if (!row || row.isSubmitted) {
        unfinished.push(id);
        continue;
      }
      this.delete(row);
      if (keepSeconds > 0) this.keep(row, keepSeconds);
    }
    return unfinished;
  }

  make({ rows, records = [], inserts }: Change): Verdict {
    const { tables } = this;
    const { deliveries } = tables;
    const stored = rows.map(({ row }) => deliveries.byId.first([this.listener, row.id, row.instance]));
    const isAsRead = rows.every(
      ({ row }, at) => stored[at]?.revision === row.revision && stored[at].claim === row.claim,
    );
    if (!isAsRead) return 'stale';
    rows.forEach(({ set, copies = [] }, at) => {
      const row = stored[at]!;
      if (set) deliveries.update(row, set);
      else this.delete(row);
      for (const values of copies) deliveries.copy(row, values);
    });
    for (const record of records) tables.records.change(record);
    if (inserts) deliveries.insert(inserts, tables.now());
    return 'done';
  }

  unblock(keys: readonly KeyOfInstance[]): void {
    const { deliveries } = this.tables;
    const now = this.tables.now();
    for (const { key, instance } of [...keys, ...this.freedKeys]) {
      const first = deliveries.admitted.first([this.listener, key, instance]);
      if (first?.state !== 'blocked') continue;
      deliveries.update(first, { state: stateAt(first.dueAt, now), dueAt: Math.max(first.dueAt, now) });
    }
  }

  private delete(row: RowWithData): void {
    const { key, instance } = row;
    this.tables.deliveries.delete(row);
    if (key !== null && row.state !== 'incoming') this.freedKeys.push({ key, instance });
  }

  private keep({ listener, id, publishedAt, attempts, key, eventName }: RowWithData, seconds: number): void {
    const deliveredAt = this.tables.now();
    const expiresAt = deliveredAt + seconds * 1000;
    this.tables.records.store('history', {
      listener,
      id,
      publishedAt,
      deliveredAt,
      expiresAt,
      attempts,
      key,
      eventName,
    });
  }
}
