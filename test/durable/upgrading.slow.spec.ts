import { describe, expect, it } from '@jest/globals';
import { PgBoss } from 'pg-boss';
import { PgBoss as EarlierPgBoss } from 'pg-boss-earlier';
import { PostgresStoreOpener } from '../../lib/durable/store/postgres/postgres-store-opener.js';
import {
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
const { launch, start, notes, got, gets, began, expectOneAtATime } = releases;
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

describe(`instances of ${FORMAT_3}`, () => {
  // An exchange that was waiting for the upgrade finds its functions gone, and is sent again.
  const isOvertaken = (line: string) => /will try again: .*(function|FOR loop|array length)/.test(line);

  it('publish and work under load right through the upgrade, and nothing is lost, failed or reordered', async () => {
    const listeners = [{ id: 'plain', retries: 0 }, KEYED, LIMITED];
    const olds = await Promise.all(
      ['old 1', 'old 2'].map((name) => start(name, FORMAT_3, onServer(), listeners)),
    );
    const stall = await stallUpgrade(server);
    const published: typeof BACKLOG = [];
    let publishers = olds;
    let isLoaded = true;
    async function keepPublishing() {
      for (let round = 0; isLoaded; round++) {
        const batch = orders(published.length, 8, 8);
        const isolation = [undefined, 'READ COMMITTED', 'SERIALIZABLE', 'REPEATABLE READ', undefined][
          round % 5
        ];
        await publishers[round % publishers.length].publish(batch, {
          isolation,
          idempotent: round % 7 === 0,
        });
        published.push(...batch);
      }
    }
    const publishedMore = async (count: number) => {
      const from = published.length;
      await Promise.race([loading, until(() => published.length > from + count)]);
    };
    const loading = keepPublishing();
    await gets('keyed', 80);

    const starting = startNew(listeners);
    await stall.reached();
    await publishedMore(80);
    await stall.goOn();
    const next = await starting;
    publishers = [...olds, next];
    await publishedMore(240);
    isLoaded = false;
    await loading;
    await server.drained();
    await Promise.all([...olds, next].map((each) => each.stop()));

    expect(byNumber(got('plain'))).toEqual(published);
    expect(byNumber(got('limited'))).toEqual(published);
    expectOneAtATime('keyed', published);
    expect(new Set(notes('keyed').map(({ by }) => by))).toContain('new');
    expect(troubleOf(...olds, next).filter((line) => !isOvertaken(line))).toEqual([]);
  });

  it('finish what they have in hand, which keeps its key until then, and take nothing more', async () => {
    const listeners = ['succeeds', 'fails', 'postpones'].map((id) => ({ ...KEYED, id }));
    const holding = listeners.map((listener) => ({
      ...listener,
      holds: [0],
      ...(listener.id !== 'succeeds' && { [listener.id]: [0] }),
    }));
    const old = await start('old', FORMAT_3, onServer(), holding);
    await old.publish(BACKLOG.slice(0, 2));
    for (const { id } of listeners) await began(id, 0);
    const next = await startNew(listeners);
    await old.publish(BACKLOG.slice(2));
    const counts = { active: 3, blocked: 15, failed: 0 };
    await until(async () => (await next.call('counts')).blocked === counts.blocked);
    expect([await old.call('counts'), await next.call('counts')]).toMatchObject([counts, counts]);
    const [{ heartbeat }] = await server.sql(
      'SELECT max(expires_at)::text AS heartbeat FROM nestjs_events.durable_claim',
    );
    await until(
      async () =>
        (await server.sql('SELECT FROM nestjs_events.durable_claim WHERE expires_at > $1', [heartbeat]))
          .length,
    );

    await old.goOn();
    await gets('succeeds', 6);
    await until(async () => (await next.call('counts')).active === 0);
    expect(await next.call('list', { state: 'failed' })).toMatchObject([
      { listenerId: 'fails', attempts: 1, error: 'Order 0 fails on old.' },
    ]);
    expect(await next.call('list', { state: 'delayed' })).toMatchObject([
      { listenerId: 'postpones', attempts: 0 },
    ]);
    for (const listenerId of ['fails', 'postpones']) await next.call('runNow', { listenerId });
    await server.drained();
    expect(listeners.map(({ id }) => got(id))).toEqual([BACKLOG, BACKLOG, BACKLOG]);
    expect(listeners.flatMap(({ id }) => got(id, 'old'))).toEqual([BACKLOG[0]]);
    expect(troubleOf(old, next).filter((line) => !isOvertaken(line))).toEqual([]);
  });

  it('go on publishing while the upgrade waits for an open transaction', async () => {
    await storeBacklog(FORMAT_3);
    const old = await start('old', FORMAT_3, onServer({ workers: false }), [KEYED]);
    const endTransaction = await server.hold('LOCK TABLE nestjs_events.durable_outbox IN ROW EXCLUSIVE MODE');
    const migrating = migrate();
    await until(async () => (await server.sql('SELECT FROM pg_locks WHERE NOT granted')).length > 0);
    await old.publish(orders(6, 2, 1));
    await endTransaction();
    await migrating;
    await expectBacklogDelivered({}, orders(0, 8, 1));
  });

  it('can no longer pause or cancel, and their tables go at the first start after the last has gone', async () => {
    await storeBacklog(FORMAT_3);
    const old = await start('old', FORMAT_3, onServer(), [KEYED]);
    await migrate();
    await old.call('pause', 'keyed');
    expect(await old.call('cancel', { listenerId: 'keyed' })).toBe(0);
    expect(await opener.migrationSql(onServer())).toBe('');
    await old.stop();
    expect(await dumpSchema(server.url)).toContain('durable_outbox');
    await expectBacklogDelivered();
    expect(await dumpSchema(server.url)).not.toMatch(/durable_outbox|job_common/);
  });
});

it.each(OWN_TABLES)(
  'instances of %s publish and work right through the upgrade, and can start after it',
  async (commit) => {
    const listeners = [{ id: 'plain', retries: 0 }, KEYED, LIMITED];
    const instances = [await start('old', commit, onServer(), listeners)];
    const published: typeof BACKLOG = [];
    async function publishUntil(isOver: () => boolean) {
      for (let round = 0; !isOver() || round < 10; round++) {
        const batch = orders(published.length, 8, 8);
        await instances[round % instances.length].publish(batch, { isolation: 'READ COMMITTED' });
        published.push(...batch);
      }
    }
    const starting = startNew(listeners).then((next) => instances.push(next));
    await publishUntil(() => instances.length === 2);
    await starting;
    instances.push(await start('restarted', commit, onServer(), listeners));
    await publishUntil(() => got('keyed', 'restarted').length > 0);
    await server.drained();
    await Promise.all(instances.map((each) => each.stop()));

    expect(byNumber(got('plain'))).toEqual(published);
    expect(byNumber(got('limited'))).toEqual(published);
    expectOneAtATime('keyed', published);
    expect(await opener.migrationSql(onServer())).toBe('');
    // An exchange that is under way as the functions are replaced may fail, and is sent again.
    expect(troubleOf(...instances).filter((line) => !line.includes('will try again'))).toEqual([]);
  },
);

describe('an earlier release that starts on the upgraded store', () => {
  it.each([FORMAT_2, FORMAT_3])('publishes rightly while the deploy lasts, if it is %s', async (commit) => {
    await storeBacklog(FORMAT_3);
    const stayer = await start('stayer', FORMAT_3, onServer(), [KEYED]);
    await migrate();
    const old = await start('old', commit, onServer(), [KEYED]);
    await old.publish(orders(6, 4, 1));
    await Promise.all([old.stop(), stayer.stop()]);
    await expectBacklogDelivered({}, orders(0, 10, 1));
  });

  it.each([FORMAT_2, FORMAT_3])('refuses to start after that, if it is %s', async (commit) => {
    await storeBacklog(FORMAT_3);
    await migrate();
    for (const options of [{ migrate: false }, {}]) {
      const { exited } = launch('old', commit, onServer(options), [KEYED]);
      expect(await exited).toMatchObject({ code: 1, output: expect.stringContaining('of durable events') });
    }
    await expectBacklogDelivered({ migrate: false });
  });

  it(`works by itself if it is ${FORMAT_1}, and the next start takes over what it leaves`, async () => {
    await storeBacklog(FORMAT_3);
    await migrate();
    const later = orders(6, 3, 1);
    const old = await start('old', FORMAT_1, onServer(), [{ ...KEYED, fails: [6] }]);
    await old.publish(later);
    await until(async () => (await old.call('counts')).failed === 1);
    await old.stop();
    await expectBacklogDelivered({}, [...BACKLOG, ...later]);
    expect(got('keyed', 'old')).toEqual([]);
  });
});
