import {
  aBoolean,
  aName,
  aWholeNumber,
  checkOptions,
  checkValue,
  type Rule,
} from '../support/check-options.js';
import { logWarning } from '../support/log.js';
import type { DurableListener } from './durable.listener.js';
import {
  type Counts,
  EventPublications,
  type FailedPublication,
  type FailedQuery,
  type PublicationCounts,
  type Selection,
} from './event-publications.js';
import type { OpenStore } from './open-store.js';
import { listenerIdOf, queueNames } from './queue-name.js';

const anId: Rule = {
  expected: 'the id of a failed event',
  test: (value) => typeof value === 'string' && /^[0-9a-f]{8}(-[0-9a-f]{4}){3}-[0-9a-f]{12}$/i.test(value),
};
const NONE: Counts = { pending: 0, active: 0, failed: 0 };
const PAGE = 1000;

type FailedRow = Omit<FailedPublication, 'listenerId' | 'event'> & { name: string; data: unknown };

/** Reads pg-boss's table, which its API cannot filter by state, and changes jobs through that API. */
export class StoredPublications extends EventPublications {
  private readonly reported = new Set<string>();

  constructor(
    private readonly open: () => Promise<OpenStore>,
    private readonly listeners: ReadonlyMap<string, DurableListener>,
  ) {
    super();
  }

  async counts(): Promise<PublicationCounts> {
    const { store } = await this.open();
    const rows = await store.query<Counts & { name: string }>(
      `SELECT name, count(*) FILTER (WHERE state < 'active')::int AS pending,
         count(*) FILTER (WHERE state = 'active')::int AS active, count(*) FILTER (WHERE state = 'failed')::int AS failed
       FROM ${store.jobs} WHERE state <> 'completed' GROUP BY name ORDER BY name`,
    );
    const ids = new Set([...this.listeners.keys(), ...rows.map(({ name }) => listenerIdOf(name))]);
    const listeners = [...ids].map((listenerId) => ({
      listenerId,
      registered: this.listeners.has(listenerId),
      ...rows.filter(({ name }) => listenerIdOf(name) === listenerId).reduce(add, NONE),
    }));
    return { ...rows.reduce(add, NONE), listeners };
  }

  async failed(query: FailedQuery = {}): Promise<FailedPublication[]> {
    checkOptions('failed()', query, { listenerId: aName, limit: aWholeNumber(1, 10_000), after: anId });
    const { listenerId, limit = 100, after } = query;
    const { store, codec } = await this.open();
    const rows = await store.query<FailedRow>(
      `SELECT id, name, data, data->>'event' AS "eventName", retry_count + 1 AS attempts, output->>'stack' AS stack,
         coalesce(output->>'message', output->'value'->>'message', output->>'value', '') AS error,
         created_on AS "publishedAt", completed_on AS "failedAt"
       FROM ${store.jobs}
       WHERE state = 'failed' AND ($1::text[] IS NULL OR name = ANY($1)) AND ($2::uuid IS NULL OR id > $2)
       ORDER BY id LIMIT $3`,
      [listenerId ? queueNames(listenerId) : null, after ?? null, limit],
    );
    return rows.map(({ name, data, stack, ...row }) => {
      const failure = { ...row, listenerId: listenerIdOf(name), stack: stack ?? undefined };
      const catalog = this.listeners.get(failure.listenerId)?.catalog;
      try {
        return { ...failure, event: catalog && codec.decode(data, catalog) };
      } catch {
        return failure; // Its `error` says why.
      }
    });
  }

  resubmit(selection: Selection): Promise<number> {
    return this.change('resubmit()', selection, {}, 'retry');
  }

  discard(selection: Selection): Promise<number> {
    return this.change('discard()', selection, { pending: aBoolean }, 'deleteJob');
  }

  /** Warns, once for each id, of stored events that no listener of this instance will take. */
  async reportOrphans(): Promise<void> {
    for (const { listenerId, registered, pending, failed } of (await this.counts()).listeners) {
      if (registered || pending + failed === 0 || this.reported.has(listenerId)) continue;
      this.reported.add(listenerId);
      logWarning(
        `${pending + failed} stored events are kept for the durable listener ${listenerId}, which this app does not ` +
          'have. Bring the id back, or call EventPublications.discard({ listenerId, pending: true }).',
      );
    }
  }

  private async change(
    place: string,
    selection: Selection,
    moreRules: Record<string, Rule>,
    action: 'retry' | 'deleteJob',
  ): Promise<number> {
    const { column, values, pending } = filterFor(place, selection, moreRules);
    const { store } = await this.open();
    const sql = `SELECT name, id FROM ${store.jobs}
      WHERE ${column} = ANY($1) AND (state = 'failed' OR ($2 AND state < 'active')) AND ($3::uuid IS NULL OR id > $3)
      ORDER BY id LIMIT ${PAGE}`;
    let changed = 0;
    for (let after: string | null = null; ;) {
      const rows: { name: string; id: string }[] = await store.query(sql, [values, pending, after]);
      for (const queue of new Set(rows.map(({ name }) => name))) {
        const ids = rows.filter(({ name }) => name === queue).map(({ id }) => id);
        changed += (await store.boss[action](queue, ids)).affected;
      }
      if (rows.length < PAGE) return changed;
      after = rows.at(-1)!.id;
    }
  }
}

function filterFor(
  place: string,
  selection: Selection,
  moreRules: Record<string, Rule>,
): { column: 'id' | 'name'; values: string[]; pending: boolean } {
  if (typeof selection === 'string' || Array.isArray(selection)) {
    const values = [selection].flat() as string[];
    for (const id of values) checkValue(place, 'id', id, anId);
    return { column: 'id', values, pending: false };
  }
  checkOptions(place, selection, { listenerId: aName, ...moreRules });
  const { listenerId, pending = false } = selection as { listenerId: string; pending?: boolean };
  checkValue(place, 'listenerId', listenerId, aName);
  return { column: 'name', values: queueNames(listenerId), pending };
}

function add(a: Counts, b: Counts): Counts {
  return { pending: a.pending + b.pending, active: a.active + b.active, failed: a.failed + b.failed };
}
