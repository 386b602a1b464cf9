import { describe, expect, it } from '@jest/globals';
import { PostgresStoreOpener } from '../../lib/durable/store/postgres/postgres-store-opener.js';
import { calls, errors } from '../support/app.js';
import { useDatabase } from '../support/durable-server.js';
import { Parcel, range, until } from '../support/durable.js';
import { exercise } from '../support/exercise.js';
import { tablesOf } from '../support/tables.js';

const server = useDatabase();
const tables = tablesOf(server);
const { start, sql } = server;
const opener = new PostgresStoreOpener();
const migrate = () => opener.migrate({ connectionString: server.url });
const printMigration = () => opener.migrationSql({ connectionString: server.url });

describe('after every table has been truncated', () => {
  it('the store works without a migration, and a migration leaves nothing more to do', async () => {
    await migrate();
    await tables.truncate();
    await exercise({ connectionString: server.url, migrate: false });
    await sql(await printMigration());
    expect(await printMigration()).toBe('');
    await tables.truncate();
    await exercise({ connectionString: server.url });
    expect(await printMigration()).toBe('');
  });

  it('an app that runs goes on', async () => {
    const { publish, drained } = await start();
    await publish(new Parcel(1)).then(drained);
    await tables.truncate();
    await publish(new Parcel(2));
    await until(() => calls.length === 2);
    expect(errors.splice(0).filter((error) => !error.includes('deadlock'))).toEqual([]);
  });
});

it('migrates once when instances start together', async () => {
  await Promise.all(range(4).map(migrate));
  await exercise({ connectionString: server.url, migrate: false });
});

it('the printed SQL can be run twice', async () => {
  const printed = await printMigration();
  await sql(printed);
  await sql(printed);
  await exercise({ connectionString: server.url, migrate: false });
});
