import { describe, expect, it } from '@jest/globals';
import { PgBoss } from 'pg-boss';
import { getConstructionPlans } from 'pg-boss-earlier';
import { PostgresStoreOpener } from '../../lib/durable/store/postgres/postgres-store-opener.js';
import { calls, errors, warnings } from '../support/app.js';
import { useServer } from '../support/durable-server.js';
import { Parcel, range, until } from '../support/durable.js';
import { exercise } from '../support/exercise.js';
import { useTelemetry } from '../support/telemetry.js';

const SCHEMA = '"nestjs_events"';
const server = useServer();
const { start, sql, connect } = server;
const telemetry = useTelemetry();
const opener = new PostgresStoreOpener();
const migrate = () => opener.migrate({ connectionString: server.url });
const printMigration = () => opener.migrationSql({ connectionString: server.url });
const inSchema = (text: string) => sql(`SET search_path = nestjs_events; ${text}`);
const versions = () =>
  sql(`SELECT ARRAY(SELECT version FROM nestjs_events.version) AS boss,
    ARRAY(SELECT version FROM nestjs_events.durable_version ORDER BY 1) AS own`);

describe('the schema of a newer pg-boss', () => {
  it.each([true, false])('works while the facts hold, with migrate: %s', async (mayMigrate) => {
    await migrate();
    await inSchema(`UPDATE version SET version = version + 1;
      ALTER TABLE job ADD COLUMN novelty int NOT NULL DEFAULT 0; ALTER INDEX job_common_i8 RENAME TO renamed`);
    await exercise({ connectionString: server.url, migrate: mayMigrate });
    expect(await printMigration()).toBe('');
  });

  it('is refused with each fact that does not hold, and the versions that work', async () => {
    await migrate();
    const changes = {
      'job_common.group_tier is a column of type text': 'ALTER TABLE job RENAME group_tier TO tier',
      'job_common.retry_limit is a column of type integer': 'ALTER TABLE job ALTER retry_limit TYPE bigint',
      'job_common.retry_count defaults to 0': 'ALTER TABLE job ALTER retry_count SET DEFAULT 1',
      'job_common.output may be NULL': 'ALTER TABLE job ALTER output SET NOT NULL',
      'a job can be inserted without job_common.tenant': 'ALTER TABLE job ADD tenant text NOT NULL',
      'job_state is created < retry < active': `ALTER TYPE job_state ADD VALUE 'held' BEFORE 'active'`,
      'job_common has a unique index on (name, singleton_key) where': 'DROP INDEX job_common_i8',
      'to queue is checked at the commit': 'ALTER TABLE job_common ALTER CONSTRAINT q_fkey NOT DEFERRABLE',
      'create_queue(text, jsonb) is a function': 'DROP FUNCTION create_queue',
      'job_common is the default partition of job': 'ALTER TABLE job DETACH PARTITION job_common',
    };
    await inSchema(['UPDATE version SET version = version + 1', ...Object.values(changes)].join(';'));
    for (const mayMigrate of [true, false]) {
      const { message } = await start([], { migrate: mayMigrate }).catch((error) => error);
      for (const fact of [...Object.keys(changes), 'pg-boss ~12.40']) expect(message).toContain(fact);
    }
  });

  it('works, with a warning, without an index that only gives speed', async () => {
    await migrate();
    await inSchema('DROP INDEX job_common_i14');
    const { publish, drained } = await start();
    await publish(new Parcel(1)).then(drained);
    expect([calls, warnings]).toEqual([
      [1],
      [expect.stringContaining('(name, state, blocked, start_after)')],
    ]);
  });
});

describe('the schema of an earlier pg-boss', () => {
  const isWhole = async () => {
    const db = { executeSql: async (text, values) => ({ rows: await sql(text, values) }) };
    const { ok, building } = await new PgBoss({ db, schema: SCHEMA }).detectSchemaDrift();
    return ok && building.length === 0;
  };

  it('gets the indexes that pg-boss builds in the background before migrate ends', async () => {
    await sql(getConstructionPlans(SCHEMA));
    await expect(start([], { migrate: false })).rejects.toThrow('is out of date');
    await migrate();
    expect(await isWhole()).toBe(true);
    await exercise({ connectionString: server.url, migrate: false });
  });

  it('gets them from an app while that works', async () => {
    await sql(getConstructionPlans(SCHEMA));
    const { publish, drained } = await start();
    await publish(new Parcel(1)).then(drained);
    await until(isWhole);
    expect([calls, warnings]).toEqual([[1], []]);
  });

  it('makes migrate fail if an index cannot be built', async () => {
    await migrate();
    await inSchema(`UPDATE version SET bam_on = NULL; INSERT INTO bam (name, version, table_name, command)
      VALUES ('hopeless', 48, 'job_common', 'CREATE INDEX CONCURRENTLY x ON nestjs_events.job_common (nothing)')`);
    await expect(migrate()).rejects.toThrow(
      /could not build an index \(hopeless: .*"nothing" does not exist/,
    );
    expect(errors.splice(0)).toEqual([expect.stringContaining('"nothing" does not exist')]);
  });
});

describe('after every table has been truncated', () => {
  async function truncate() {
    const tables = await sql(`SELECT tablename FROM pg_tables WHERE schemaname = 'nestjs_events'`);
    const truncating = () => inSchema(`TRUNCATE ${tables.map(({ tablename }) => tablename).join()} CASCADE`);
    // It can lose a deadlock to an app that runs.
    await until(() =>
      truncating().then(
        () => true,
        () => false,
      ),
    );
  }

  it('the store works without a migration, and a migration records the versions again', async () => {
    await migrate();
    const before = await versions();
    await truncate();
    await exercise({ connectionString: server.url, migrate: false });
    await sql(await printMigration());
    expect([await versions(), await printMigration()]).toEqual([before, '']);
    await truncate();
    await exercise({ connectionString: server.url });
    expect(await versions()).toEqual(before);
  });

  it("the version of the app's own pg-boss is recorded again too", async () => {
    await sql((await import('pg-boss')).getConstructionPlans('nestjs_events'));
    await migrate();
    const before = await versions();
    await truncate();
    await migrate();
    expect([await versions(), warnings]).toEqual([before, []]);
  });

  it('an app that runs goes on', async () => {
    const { publish } = await start();
    await publish(new Parcel(1));
    await until(() => calls.length === 1);
    await server.drained();
    await truncate();
    await publish(new Parcel(2));
    await until(() => calls.length === 2);
    expect(errors.splice(0).filter((error) => !error.includes('deadlock'))).toEqual([]);
  });

  it("pg-boss's version is not guessed for tables that are another release's, and a warning gives the cure", async () => {
    await migrate();
    await inSchema('ALTER TABLE queue ADD novelty int');
    await truncate();
    await start();
    expect((await versions())[0].boss).toEqual([]);
    expect(warnings).toEqual([
      expect.stringMatching(/version is empty.*DROP SCHEMA "nestjs_events" CASCADE/),
    ]);
  });
});

describe('the numbered steps', () => {
  const installBossAlone = async () => sql((await import('pg-boss')).getConstructionPlans(SCHEMA));

  it('run once when instances start together', async () => {
    await Promise.all(range(4).map(migrate));
    await exercise({ connectionString: server.url, migrate: false });
  });

  it("let the app's statements pass while they wait for an open transaction, and run when it ends", async () => {
    await installBossAlone();
    const { open } = await connect();
    let migrating!: Promise<void>;
    await open(async (client) => {
      await client.query('DELETE FROM nestjs_events.job');
      migrating = migrate();
      await until(async () => (await sql('SELECT FROM pg_locks WHERE NOT granted')).length);
      await sql(`SET lock_timeout = '20s'; DELETE FROM nestjs_events.job`);
      expect(await sql(`SELECT FROM pg_tables WHERE tablename = 'durable_outbox'`)).toEqual([]);
    });
    await migrating;
    await exercise({ connectionString: server.url, migrate: false });
  });

  it("give a role that could use pg-boss's tables and functions the same rights to ours", async () => {
    await sql('ALTER DEFAULT PRIVILEGES REVOKE EXECUTE ON ROUTINES FROM PUBLIC');
    await installBossAlone();
    await sql(`CREATE ROLE "an app" LOGIN; GRANT USAGE ON SCHEMA nestjs_events TO "an app";
      GRANT SELECT, INSERT, UPDATE, DELETE ON ALL TABLES IN SCHEMA nestjs_events TO "an app";
      GRANT EXECUTE ON ALL ROUTINES IN SCHEMA nestjs_events TO "an app"`);
    await migrate();
    await exercise({ connectionString: server.url, connection: { user: 'an app' }, migrate: false });
  });
});

it('lets pg-boss inspect the jobs in every sixtieth sweep, unless it cannot start on the schema', async () => {
  await (await start()).app.close();
  const store = await opener.open({ connectionString: server.url });
  async function isInspected() {
    await inSchema('UPDATE queue SET monitor_on = NULL, monitor_claim_on = NULL');
    for (let sweeps = 0; sweeps < 60; sweeps++) await store.cluster.sweep();
    return (await sql('SELECT FROM nestjs_events.queue WHERE monitor_on IS NOT NULL')).length > 0;
  }
  try {
    expect([await isInspected(), await isInspected()]).toEqual([true, true]);
    await inSchema('UPDATE version SET version = version + 1');
    expect(await isInspected()).toBe(false);
  } finally {
    await store.close();
  }
});

it("keeps pg-boss's own telemetry off", async () => {
  await sql(getConstructionPlans(SCHEMA));
  const { publish, drained } = await start();
  await publish(new Parcel(1)).then(drained);
  // A pg-boss that has started with telemetry observes the queues that it has seen.
  await inSchema(`INSERT INTO bam (name, version, status, table_name, command, started_on)
    VALUES ('long', 48, 'in_progress', 'job_common', 'SELECT', now())`);
  await start();
  expect([telemetry.spans(), await telemetry.collect()]).toEqual([[], {}]);
});
