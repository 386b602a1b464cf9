import { describe, expect, it } from '@jest/globals';
import { PgBoss } from 'pg-boss';
import { PgBoss as EarlierPgBoss } from 'pg-boss-earlier';
import { PostgresStoreOpener } from '../../lib/durable/store/postgres/postgres-store-opener.js';
import {
  byKey,
  byNumber,
  FORMAT_1,
  FORMAT_2,
  FORMAT_3,
  FORMAT_5,
  orders,
  OWN_TABLES,
  RELEASES,
  troubleOf,
  useReleases,
} from '../support/deploy.js';
import { useServer } from '../support/durable-server.js';
import { TIME_SCALE, until } from '../support/durable.js';
import { exercise } from '../support/exercise.js';
import { stallUpgrade } from '../support/old-store.js';
import { query } from '../support/postgres.js';
import { dumpSchema } from '../support/schema-dump.js';
import { tablesOf } from '../support/tables.js';
import { expectEveryStateDelivered, expectOperatorsViewKept } from './upgrade-cases.js';

const server = useServer();
const { expireClaims } = tablesOf(server);
const releases = useReleases();
const { launch, start, notes, got, gets, began } = releases;
const opener = new PostgresStoreOpener();
const onServer = (options = {}) => ({ connectionString: server.url, ...options });
const migrate = () => opener.migrate(onServer());
const startNew = (listeners: object[], options = {}) => start('new', undefined, onServer(options), listeners);

const KEYED = { id: 'keyed', keyed: true, retries: 0 };
const BACKLOG = orders(0, 6, 1);

/** By commit, the name of the database that later tests get a copy of. */
const backlogs = new Map<string, string>();

/** Leaves a failed delivery, and the rest of the backlog behind it. */
async function storeBacklog(commit: string) {
  const nameOf = (url: string) => new URL(url).pathname.slice(1);
  if (!backlogs.has(commit)) {
    const connectionString = await server.postgres.database();
    const old = await start('old', commit, { connectionString }, [{ ...KEYED, fails: [0] }]);
    await old.publish(BACKLOG);
    await until(async () => (await old.call('counts')).failed === 1);
    await old.stop();
    backlogs.set(commit, nameOf(connectionString));
  }
  await query(server.url, `CREATE DATABASE ${nameOf(server.url)}_copy TEMPLATE ${backlogs.get(commit)}`);
  server.url += '_copy';
}

async function expectBacklogDelivered(options = {}, backlog = BACKLOG) {
  const next = await startNew([KEYED], options);
  expect(await next.call('runNow', { listenerId: 'keyed' })).toBe(1);
  await server.drained();
  await next.stop();
  expect([got('keyed'), troubleOf(next)]).toEqual([backlog, []]);
}

const LIMITED = {
  id: 'limited',
  retries: 0,
  globalConcurrency: 8,
  rateLimit: { limit: 1000, perSeconds: 1 },
};

describe('what an earlier release has stored', () => {
  it.each(RELEASES)('is delivered whole and in key order, in every state of %s', (commit) =>
    expectEveryStateDelivered({ releases, commit, store: onServer({ timeScale: TIME_SCALE }), expireClaims }),
  );

  it.each([FORMAT_3, ...OWN_TABLES])(
    'keeps the pauses, errors, error groups, delays, limits and idempotency keys of %s',
    (commit) => expectOperatorsViewKept({ releases, commit, store: onServer() }),
  );

  it.each([FORMAT_2, FORMAT_3, ...OWN_TABLES])(
    'keeps the records of markHandled and of repeats of %s',
    async (commit) => {
      const listener = { id: 'marking', marks: true, retries: 0 };
      const old = await start('old', commit, onServer(), [{ ...listener, fails: [0] }]);
      await old.publish(orders(0, 1), { idempotent: true });
      await until(async () => (await old.call('counts')).failed === 1);
      await old.stop();
      const next = await startNew([listener]);
      await next.call('runNow', { listenerId: 'marking' });
      await next.publish(orders(0, 2), { idempotent: true });
      await server.drained();
      expect(byNumber(got('marking'))).toEqual(orders(0, 2));
      expect(notes('marking', 'marked').map(({ by, order }) => `${by} ${order.number}`)).toEqual([
        'old 0',
        'new 1',
      ]);
    },
  );

  it('keeps its settings, but for a tick that has not begun', async () => {
    await storeBacklog(FORMAT_5);
    await server.sql(`INSERT INTO nestjs_events.durable_schedule
      SELECT listener, 'a rule', id, now(), true FROM nestjs_events.durable_delivery ORDER BY position DESC LIMIT 1`);
    await migrate();
    const stored = await server.sql('SELECT retries FROM nestjs_events.durable_delivery ORDER BY position');
    expect(stored.map(({ retries }) => retries)).toEqual([0, 0, 0, 0, 0, null]);
  });

  it.each([
    ['ties with', 'position'],
    ['follows', 'position + 1'],
  ])('keeps its order if the delivery whose turn it is %s the last of its key', async (_, position) => {
    await storeBacklog(FORMAT_5);
    await server.sql(`UPDATE nestjs_events.durable_delivery
      SET position = (SELECT max(${position}) FROM nestjs_events.durable_delivery) WHERE state = 'failed'`);
    await expectBacklogDelivered();
  });

  it('is not tried again if it was active, and a later event of its debounce key had come', async () => {
    const listener = { id: 'debounced', debounceSeconds: 0.01, retryDelaySeconds: 0 };
    const old = await start('old', FORMAT_5, onServer(), [{ ...listener, holds: [0] }]);
    await old.publish(orders(0, 1, 1));
    await began('debounced', 0);
    await old.publish(orders(1, 1, 1));
    await until(async () => (await old.call('counts')).blocked === 1);
    await old.stop('SIGKILL');
    await startNew([listener], { timeScale: TIME_SCALE });
    await expireClaims();
    await server.drained();
    expect(got('debounced')).toEqual(orders(1, 1, 1));
  });

  it('still counts towards globalConcurrency while it is active', async () => {
    const listener = { id: 'single', globalConcurrency: 1, retryDelaySeconds: 0 };
    const free = { id: 'free', on: 'later' };
    const old = await start('old', FORMAT_5, onServer(), [{ ...listener, holds: [0] }]);
    await old.publish(orders(0, 2));
    await began('single', 0);
    await old.stop('SIGKILL');
    await server.sql(`UPDATE nestjs_events.durable_claim SET expires_at = now() + interval '1 hour'`);
    const next = await startNew([listener, free], { timeScale: TIME_SCALE });
    await next.publish(orders(2, 1), { as: 'later' });
    await gets('free', 1);
    expect(notes('single').map(({ by }) => by)).toEqual(['old']);
    await expireClaims();
    await gets('single', 2);
  });

  it('is found in its format when the table of versions has been emptied', async () => {
    await storeBacklog(FORMAT_5);
    await server.sql('TRUNCATE nestjs_events.durable_version');
    await expectBacklogDelivered();
  });

  it('is delivered once if it is both in the outbox and a job, and a damaged row holds up no other', async () => {
    await storeBacklog(FORMAT_3);
    await server.sql(`INSERT INTO nestjs_events.durable_outbox (listener, id, data)
        SELECT 'keyed', id, data FROM nestjs_events.job;
      INSERT INTO nestjs_events.job (name, policy, singleton_key, data, state)
        VALUES ('keyed/keyed', 'key_strict_fifo', 'a', NULL, 'created'), ('keyed/keyed', 'key_strict_fifo', 'b', '7', 'created')`);
    const next = await startNew([KEYED]);
    await next.call('runNow', { listenerId: 'keyed' });
    await server.drained();
    expect(got('keyed')).toEqual(BACKLOG);
    expect(await next.call('counts')).toMatchObject({ pending: 0, failed: 2 });
  });
});

describe('the upgrade', () => {
  it.each(RELEASES)(
    'of %s, as printed, gives the schema of a new store, under a publication and for a role of few rights',
    async (commit) => {
      const user = `app of ${commit}`;
      const asApp = { connection: { user }, migrate: false };
      await storeBacklog(commit);
      await server.sql(`CREATE PUBLICATION everything FOR ALL TABLES;
        CREATE ROLE "${user}" LOGIN; GRANT USAGE ON SCHEMA nestjs_events TO "${user}";
        GRANT SELECT, INSERT, UPDATE, DELETE ON ALL TABLES IN SCHEMA nestjs_events TO "${user}";
        REVOKE EXECUTE ON ALL ROUTINES IN SCHEMA nestjs_events FROM PUBLIC;
        GRANT EXECUTE ON ALL ROUTINES IN SCHEMA nestjs_events TO "${user}";
        ALTER DEFAULT PRIVILEGES REVOKE EXECUTE ON ROUTINES FROM PUBLIC`);
      const before = await dumpSchema(server.url);
      await expect(server.start([], asApp)).rejects.toThrow(/is out of date.*migrate --schema/);
      const printed = await opener.migrationSql(onServer(asApp));
      expect(await dumpSchema(server.url)).toBe(before);

      await server.sql(printed);
      expect(await opener.migrationSql(onServer(asApp))).toBe('');
      await expectBacklogDelivered(asApp);
      const fresh = await server.postgres.database();
      await opener.migrate({ connectionString: fresh });
      await server.sql('DROP TYPE IF EXISTS nestjs_events.job_state');
      expect(await dumpSchema(server.url)).toBe(await dumpSchema(fresh));
    },
  );

  it('is also in the SQL that is printed with no database', async () => {
    await storeBacklog(FORMAT_3);
    await server.sql(await opener.migrationSql({}));
    await expectBacklogDelivered({ migrate: false });
  });

  it('is made once when instances start together', async () => {
    await storeBacklog(FORMAT_3);
    await Promise.all([migrate(), migrate(), migrate()]);
    await expectBacklogDelivered({ migrate: false });
  });

  it('changes nothing if the database crashes half-way, and is finished if only the app is killed', async () => {
    await storeBacklog(FORMAT_3);
    const stall = await stallUpgrade(server);
    const before = await dumpSchema(server.url);
    const crashing = migrate().catch((error: unknown) => error);
    await stall.reached();
    await server.postgres.stop('SIGQUIT');
    expect(await crashing).toBeInstanceOf(Error);
    await server.postgres.start();
    expect(await dumpSchema(server.url)).toBe(before);

    const { child, exited } = launch('killed', undefined, onServer());
    await stall.reached();
    child.kill('SIGKILL');
    await exited;
    await stall.goOn();
    await until(async () => (await opener.migrationSql(onServer()).catch(() => 'not yet')) === '');
    await expectBacklogDelivered({ migrate: false });
  });

  it.each([FORMAT_1, FORMAT_3])("of %s leaves the app's own pg-boss queues as they are", async (commit) => {
    await storeBacklog(commit);
    const boss = await new PgBoss({ ...onServer(), schema: 'nestjs_events', supervise: false }).start();
    try {
      for (const name of ['mail', 'plain/own']) {
        await boss.createQueue(name);
        await boss.send(name, { to: name });
      }
      const ownJobs = `SELECT * FROM nestjs_events.job WHERE name IN ('mail', 'plain/own') ORDER BY name`;
      const before = await server.sql(ownJobs);
      await expectBacklogDelivered();
      expect(await server.sql(ownJobs)).toEqual(before);
      expect(await server.sql(`SELECT FROM nestjs_events.job WHERE name LIKE 'keyed/%'`)).toEqual([]);
      expect(await dumpSchema(server.url)).not.toMatch(/INDEX durable_\w+ ON nestjs_events\.job/);
      expect(await boss.fetch('mail')).toMatchObject([{ data: { to: 'mail' } }]);
      expect(await opener.migrationSql(onServer())).toBe('');
    } finally {
      await boss.stop({ graceful: false });
    }
  });

  it("leaves pg-boss's tables if a view of the app reads them", async () => {
    await storeBacklog(FORMAT_3);
    await server.sql('CREATE VIEW backlog AS SELECT count(*)::int FROM nestjs_events.job');
    await expectBacklogDelivered();
    expect(await server.sql('TABLE backlog')).toEqual([{ count: 0 }]);
  });
});

it("a new store leaves the app's own pg-boss alone, of whatever version, also in the same schema", async () => {
  const boss = await new EarlierPgBoss({ ...onServer(), schema: 'nestjs_events' }).start();
  try {
    await boss.createQueue('plain/a');
    await boss.send('plain/a', { own: true });
    await exercise(onServer());
    expect(await opener.migrationSql(onServer())).toBe('');
    expect(await boss.fetch('plain/a')).toMatchObject([{ data: { own: true } }]);
  } finally {
    await boss.stop({ graceful: false });
  }
});

describe('an instance of an earlier release that still runs', () => {
  const listeners = [{ id: 'plain' }, { ...KEYED, retries: 1 }, { ...LIMITED, retries: 1 }].map((each) => ({
    ...each,
    retryDelaySeconds: 0,
  }));

  it.each(OWN_TABLES)(
    'goes on publishing, takes nothing more and loses nothing, if it is %s',
    async (commit) => {
      const old = await start('old', commit, onServer(), listeners);
      const published: typeof BACKLOG = [];
      async function publishUntil(isOver: () => boolean) {
        for (let round = 0; !isOver() || round < 10; round++) {
          const batch = orders(published.length, 8, 8);
          const isolation = [undefined, 'READ COMMITTED', 'SERIALIZABLE'][round % 3];
          await old.publish(batch, { isolation, idempotent: round % 4 === 0 });
          published.push(...batch);
        }
      }
      await publishUntil(() => got('keyed', 'old').length > 0);
      let isUp = false;
      const starting = startNew(listeners, { timeScale: TIME_SCALE }).finally(() => (isUp = true));
      await publishUntil(() => isUp);
      const next = await starting;
      const firstLater = published.length;
      await publishUntil(() => true);
      await until(() => old.logged().some((line) => /does not exist/.test(line)));
      await expireClaims();
      await server.drained();
      await next.stop();

      // What it had in hand could not be recorded, and has run again.
      const once = (id: string) => [...new Map(got(id).map((order) => [order.number, order])).values()];
      expect(byNumber(once('plain'))).toEqual(published);
      expect(byNumber(once('limited'))).toEqual(published);
      expect(byKey(once('keyed'))).toEqual(byKey(published));
      expect(
        listeners.flatMap(({ id }) => got(id, 'old')).filter(({ number }) => number >= firstLater),
      ).toEqual([]);
      expect(troubleOf(next).filter((line) => !line.includes('The process ended'))).toEqual([]);
    },
  );

  it(`can change no delivery as an operator, if it is ${FORMAT_5}`, async () => {
    await storeBacklog(FORMAT_5);
    const old = await start('old', FORMAT_5, onServer({ workers: false }), [KEYED]);
    await migrate();
    await expect(old.call('cancel', { listenerId: 'keyed' })).rejects.toThrow('does not exist');
    await expectBacklogDelivered();
  });

  it.each([FORMAT_1, FORMAT_2, FORMAT_3])('has its publishes rejected, if it is %s', async (commit) => {
    await storeBacklog(commit);
    const old = await start('old', commit, onServer(), [KEYED]);
    await old.publish(orders(6, 2, 1));
    await migrate();
    await expect(old.publish(orders(8, 1, 1))).rejects.toThrow('does not exist');
    await expectBacklogDelivered({}, orders(0, 8, 1));
  });

  it('goes on publishing while the upgrade waits for an open transaction', async () => {
    await storeBacklog(FORMAT_5);
    const old = await start('old', FORMAT_5, onServer({ workers: false }), [KEYED]);
    const endTransaction = await server.hold(
      'LOCK TABLE nestjs_events.durable_delivery IN ROW EXCLUSIVE MODE',
    );
    const migrating = migrate();
    await until(async () => (await server.sql('SELECT FROM pg_locks WHERE NOT granted')).length > 0);
    await old.publish(orders(6, 2, 1));
    await endTransaction();
    await migrating;
    await expectBacklogDelivered({}, orders(0, 8, 1));
  });
});

it.each(RELEASES)('%s refuses to start on the upgraded store, and changes nothing', async (commit) => {
  await storeBacklog(commit);
  await migrate();
  const before = await dumpSchema(server.url);
  const { exited } = launch('old', commit, onServer(), [KEYED]);
  expect(await exited).toMatchObject({ code: 1, output: expect.not.stringContaining('up\n') });
  expect(await dumpSchema(server.url)).toBe(before);
  await expectBacklogDelivered({ migrate: false });
});
