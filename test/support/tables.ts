// The only file of the tests that knows the store's tables. It does to them what no public call can: it locks, damages
// and ages rows.
import { until } from './durable.js';

export const DELIVERIES = 'nestjs_events.durable_delivery';
const CLAIMS = 'nestjs_events.durable_claim';
const BODIES = 'nestjs_events.durable_shared_body';

/** What tells the store's statements apart. */
export const POLL = 'durable_step_poll';
export const CLAIM = 'freeBytes';
export const HEARTBEAT = 'durable_renew_claims';

const RECORDS = {
  handled: { table: 'nestjs_events.durable_handled', time: 'check_at' },
  question: { table: 'nestjs_events.durable_question', time: 'expires_at' },
  idempotency: { table: 'nestjs_events.durable_idempotency', time: 'expires_at' },
};

/** Patterns for the names of tables and indexes. */
const PARTS = { all: '', waiting: 'delivery_waiting', limits: 'claim|guard' };

interface Database {
  sql: (text: string, values?: unknown[]) => Promise<any[]>;
  hold: (text: string) => Promise<() => Promise<void>>;
}

export function tablesOf({ sql, hold }: Database) {
  const count = async (table: string) => (await sql(`SELECT FROM ${table}`)).length;
  const names = async () =>
    (await sql(`SELECT tablename FROM pg_tables WHERE schemaname = 'nestjs_events'`)).map(
      ({ tablename }) => `nestjs_events.${tablename}`,
    );
  const apps = `pg_stat_activity WHERE datname = current_database() AND application_name = 'nestjs-context-events'`;
  const appsClosed = () => until(async () => (await count(apps)) === 0);
  return {
    names,
    /** It can lose a deadlock to an app that runs, and then tries again. */
    truncate: () => until(async () => sql(`TRUNCATE ${(await names()).join()} CASCADE`).catch(() => false)),
    /** As if an earlier release had installed the functions. */
    outdate: () => sql('DROP FUNCTION nestjs_events.durable_revision'),

    /** Waits until a worker has given each new delivery its key and its time. */
    admitted: () => until(async () => (await count(`${DELIVERIES} WHERE state = 'incoming'`)) === 0),
    /** Each resolves with the function that lets go. */
    lockDeliveries: (ids: string[]) =>
      hold(`SELECT FROM ${DELIVERIES} WHERE id = ANY('{${ids.join()}}') FOR UPDATE`),
    lockListener: (id: string) =>
      hold(`SELECT pg_advisory_xact_lock(hashtextextended('"nestjs_events" durable ${id}', 0))`),

    dataOf: async (id: string) => (await sql(`SELECT data FROM ${DELIVERIES} WHERE id = $1`, [id]))[0].data,
    replaceData: (id: string, data: { event?: string }) =>
      sql(`UPDATE ${DELIVERIES} SET data = $2, event_name = $3 WHERE id = $1`, [id, data, data.event ?? '']),
    deleteDelivery: (id: string) => sql(`DELETE FROM ${DELIVERIES} WHERE id = $1`, [id]),
    /** As a backup does. Resolves with the function that puts them back. */
    async copyDeliveries() {
      const copied = [DELIVERIES, CLAIMS];
      await sql(copied.map((table, at) => `CREATE TABLE copy_${at} AS TABLE ${table}`).join(';'));
      return () =>
        sql(
          copied.map((table, at) => `DELETE FROM ${table}; INSERT INTO ${table} TABLE copy_${at}`).join(';'),
        );
    },
    /** As a standby that stops following. Resolves with the function that switches to it. */
    async copyStore() {
      const sequence = `pg_get_serial_sequence('${DELIVERIES}', 'position')`;
      const [{ last }] = await sql(`SELECT pg_sequence_last_value(${sequence}) AS last`);
      const copied = await names();
      await sql(copied.map((table, at) => `CREATE TABLE copy_${at} AS TABLE ${table}`).join(';'));
      const restoring = copied.map(
        (table, at) => `DELETE FROM ${table}; INSERT INTO ${table} TABLE copy_${at}`,
      );
      return () =>
        until(() =>
          sql(`${restoring.join(';')}; SELECT setval(${sequence}, ${last})`).then(
            () => true,
            () => false,
          ),
        );
    },
    /** In place of publishing each waiting or delayed delivery so many times. */
    multiplyDeliveries(times: number) {
      const columns =
        'state, due_at, retries, retry_delay_seconds, timeout_seconds, listener, event_name, data';
      return sql(
        `INSERT INTO ${DELIVERIES} (id, ${columns})
         SELECT gen_random_uuid(), ${columns} FROM ${DELIVERIES}, generate_series(2, $1::int)`,
        [times],
      );
    },
    forgetSubscriptions: () => sql('DELETE FROM nestjs_events.durable_subscription'),
    bodies: async () => (await sql(`SELECT body FROM ${BODIES}`)).map(({ body }) => body),
    countRecords: (kind: keyof typeof RECORDS) => count(RECORDS[kind].table),

    /** In place of the wait until the claims of a silent instance lapse. */
    expireClaims: () =>
      sql(`UPDATE ${CLAIMS} SET expires_at = now() - interval '1 minute' WHERE expires_at > now()`),
    /** As if they had been taken over. */
    loseClaims: () => sql(`DELETE FROM ${CLAIMS}`),
    /** In place of the wait until the silent instances that have a listener are given up for dead. */
    expireInstances: (listenerId: string) =>
      sql(
        `UPDATE nestjs_events.durable_instance SET seen_at = now() - interval '61 s' WHERE $1 = ANY(listeners)`,
        [listenerId],
      ),
    /** As if all that have left were still running. */
    reviveInstances: () => sql('UPDATE nestjs_events.durable_instance SET gone = false, seen_at = now()'),
    ageRecords(kind: keyof typeof RECORDS, interval: string) {
      const { table, time } = RECORDS[kind];
      return sql(`UPDATE ${table} SET ${time} = ${time} - $1::interval`, [interval]);
    },
    ageDeliveries: (interval: string, listenerId?: string) =>
      sql(
        `UPDATE ${DELIVERIES} SET published_at = published_at - $1::interval, due_at = due_at - $1::interval
         WHERE listener = coalesce($2, listener)`,
        [interval, listenerId],
      ),

    /** What has been read from the store so far. A connection reports that when it ends, so close each app first. */
    async reads(part: keyof typeof PARTS = 'all'): Promise<{ rows: number; blocks: number }> {
      await appsClosed();
      const [reads] = await sql(`SELECT sum(pg_stat_get_tuples_returned(oid))::int AS rows,
        sum(pg_stat_get_blocks_fetched(oid))::int AS blocks FROM pg_class WHERE relnamespace = 'nestjs_events'::regnamespace
        AND relname ~ '${PARTS[part]}'`);
      return reads;
    },
    /** The same blocks, and those of the large values that are stored apart from their rows. */
    async allBlocks(): Promise<number> {
      await appsClosed();
      const own = `pg_class WHERE relnamespace = 'nestjs_events'::regnamespace`;
      const [{ blocks }] = await sql(`SELECT sum(pg_stat_get_blocks_fetched(oid))::int AS blocks
        FROM (SELECT oid FROM ${own} UNION SELECT reltoastrelid FROM ${own}) relations`);
      return blocks;
    },
  };
}
