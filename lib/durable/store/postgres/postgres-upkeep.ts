import { TABLES } from './schema/tables.js';
import { LOWEST_ID, type StoreSql, unlockedRows } from './store-sql.js';

const BATCH = 5000;

/** Deletes the unused bodies and the old floors of keys. It passes by locked rows. */
export async function sweepTables(sql: StoreSql): Promise<void> {
  await sweepBodies(sql);
  const floors = `${sql.schema}.durable_key_floor`;
  const old = unlockedRows(floors, `raised_at < now() - interval '1 hour'`, BATCH);
  await inBatches(sql, `DELETE FROM ${floors} WHERE ${old}`);
}

/** For the embedded database, which has no autovacuum. Of its catalog, only what ANALYZE writes grows. */
export async function vacuumTables({ database, schema }: StoreSql): Promise<void> {
  const tables = TABLES.map((name) => `${schema}.${name}`);
  await database.query(`VACUUM (ANALYZE) ${tables.join(', ')}, pg_catalog.pg_statistic`);
}

export async function emptyTables(sql: StoreSql): Promise<void> {
  for (const name of TABLES.filter((name) => name !== 'durable_version')) {
    const table = `${sql.schema}.${name}`;
    await inBatches(
      sql,
      `DELETE FROM ${table} WHERE ctid = ANY(ARRAY(SELECT ctid FROM ${table} LIMIT ${BATCH}))`,
    );
  }
}

// One statement sees a body together with the deliveries that it came with.
async function sweepBodies(sql: StoreSql): Promise<void> {
  const bodies = `${sql.schema}.durable_shared_body`;
  const isUnused = `id = ANY(ARRAY(
    SELECT id FROM page WHERE NOT EXISTS (SELECT FROM ${sql.schema}.durable_delivery WHERE body_id = page.id OFFSET 0)))`;
  let after: string | null = LOWEST_ID;
  while (after) {
    after = await sql.run<string | null>(
      `WITH page AS (SELECT id FROM ${bodies} WHERE id > ($1->>0)::uuid ORDER BY id LIMIT 1000),
         deleted AS (DELETE FROM ${bodies} WHERE ${unlockedRows(bodies, isUnused)})
       SELECT to_json(id) FROM page ORDER BY id OFFSET 999`,
      [after],
    );
  }
}

async function inBatches(sql: StoreSql, deletion: string): Promise<void> {
  let count = 1;
  while (count > 0) count = await sql.change(deletion);
}
