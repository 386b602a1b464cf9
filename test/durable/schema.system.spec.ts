// A later format adds a step, and writes the dump again:
//   WRITE_SCHEMA=1 npm test -- schema.system
import { createHash } from 'node:crypto';
import { readFileSync, writeFileSync } from 'node:fs';
import { describe, expect, it } from '@jest/globals';
import { PostgresStoreOpener } from '../../lib/durable/store/postgres/postgres-store-opener.js';
import { format4Sql } from '../../lib/durable/store/postgres/schema/format-4.js';
import { format5Sql } from '../../lib/durable/store/postgres/schema/format-5.js';
import { useDatabase } from '../support/durable-server.js';
import { exercise } from '../support/exercise.js';
import { dumpSchema, dumpTables } from '../support/schema-dump.js';

const DUMP = 'test/fixtures/schema.sql';
const server = useDatabase();
const migrate = () => new PostgresStoreOpener().migrate({ connectionString: server.url });

function setRevision(revision: string) {
  return server.sql(`CREATE OR REPLACE FUNCTION nestjs_events.durable_revision() RETURNS text
    LANGUAGE sql AS $$SELECT '${revision}'$$`);
}

it('a new store has the tables of the checked-in dump', async () => {
  await migrate();
  const dump = await dumpTables(server.url);
  if (process.env.WRITE_SCHEMA) writeFileSync(DUMP, dump);
  expect(dump).toBe(readFileSync(DUMP, 'utf8'));
});

// A store that has had this step never gets it again, so a change to it would reach only new stores.
it.each([
  [4, format4Sql, '1b5197eed5cb59eb'],
  [5, format5Sql, '9eb02dae582cc62d'],
])('the step to format %i never changes', (_, step, hash) => {
  const statements = step('"nestjs_events"').replaceAll(/--.*|\s/g, '');
  expect(createHash('sha256').update(statements).digest('hex').slice(0, 16)).toBe(hash);
});

it('the functions are installed again when their text has changed', async () => {
  await migrate();
  const installed = await dumpSchema(server.url);
  await server.sql('DROP FUNCTION nestjs_events.durable_count');
  await setRevision('1 another text');
  await expect(server.start([], { migrate: false })).rejects.toThrow('is out of date');
  await exercise({ connectionString: server.url });
  expect(await dumpSchema(server.url)).toBe(installed);
});

it('the functions of a later release are left alone', async () => {
  await migrate();
  await setRevision('1000 a later text');
  const later = await dumpSchema(server.url);
  await exercise({ connectionString: server.url });
  expect(await dumpSchema(server.url)).toBe(later);
});

describe('a store of a later format', () => {
  it('is refused by name, also by the command line and by SQL that was printed earlier, and stays as it is', async () => {
    const opener = new PostgresStoreOpener();
    const store = { connectionString: server.url };
    const printed = await opener.migrationSql(store);
    await migrate();
    await server.sql('INSERT INTO nestjs_events.durable_version VALUES (7)');
    await setRevision('1 another text');
    const before = await dumpSchema(server.url);
    const refusal = /"nestjs_events" .*has stored format 7, and this release .*knows only those up to 6/;
    await expect(server.start([])).rejects.toThrow(refusal);
    await expect(server.start([], { migrate: false })).rejects.toThrow(refusal);
    await expect(opener.open(store, { readOnly: true })).rejects.toThrow(refusal);
    await expect(migrate()).rejects.toThrow(refusal);
    await expect(server.sql(printed)).rejects.toThrow(refusal);
    expect(await dumpSchema(server.url)).toBe(before);
  });
});
