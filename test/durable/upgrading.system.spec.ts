// The fixture is the JavaScript of dist/esm, as "npm run build" makes it at commit 921777f.
import { execFileSync } from 'node:child_process';
import { mkdirSync, mkdtempSync, rmSync, symlinkSync, writeFileSync } from 'node:fs';
import { tmpdir } from 'node:os';
import { join, resolve } from 'node:path';
import { afterAll, beforeAll, describe, expect, it, jest } from '@jest/globals';
import { placed, startInstance } from '../support/cluster.js';
import { useServer } from '../support/durable-server.js';
import { bootDurable, range, until } from '../support/durable.js';

jest.setTimeout(180_000);
const server = useServer();
const root = mkdtempSync(join(tmpdir(), 'events-release-'));
const release = join(root, 'esm');
beforeAll(() => {
  mkdirSync(release);
  execFileSync('tar', ['-xzf', resolve('test/fixtures/release-921777f.tar.gz'), '-C', release]);
  writeFileSync(join(root, 'package.json'), '{ "type": "module" }');
  symlinkSync(resolve('node_modules'), join(root, 'node_modules'));
});
afterAll(() => rmSync(root, { recursive: true, force: true }));
const names = (numbers: number[]) => numbers.map((number) => `Placed ${number}`);

describe('release 921777f', () => {
  it.each(['PostgreSQL', 'embedded'])(
    'left waiting, active, failed and keyed jobs on %s, and all are delivered',
    async (kind) => {
      const store = kind === 'embedded' ? { dataDir: join(root, 'data') } : { connectionString: server.url };
      const listeners = [
        { id: 'plain', concurrency: 1, retryDelaySeconds: 0 },
        { id: 'keyed', keyed: true, retryDelaySeconds: 0 },
        { id: 'blocked', keyed: true, retries: 0 },
      ];
      const trouble = [{ hangsOn: 1 }, { hangsOn: 1 }, { failsOn: 1 }];
      const old = await startInstance({
        store,
        release,
        listeners: listeners.map((each, at) => ({ ...each, ...trouble[at] })),
      });
      await old.publish(placed(...range(5)));
      for (const text of ['hanging plain', 'hanging keyed', 'blocked failed']) await old.printed(text);
      await old.publish(placed(...range(5).map((number) => 5 + number)));
      await old.stop('SIGKILL');
      // In place of the 20 seconds until a heartbeat counts as lost.
      if (kind !== 'embedded')
        await server.sql(`UPDATE nestjs_events.job SET heartbeat_on = now() - interval '1 minute'`);

      const next = await startInstance({ store, listeners });
      await next.publish(placed(10, 11));
      await until(() => next.got('plain').length === 11 && next.got('keyed').length === 11);
      await next.stop();
      const rest = names(range(12).slice(1));
      expect([next.got('plain').sort(), next.got('keyed'), next.got('blocked')]).toEqual([
        [...rest].sort(),
        rest,
        [],
      ]);

      const { app, publications } = await bootDurable(store);
      expect(await publications.failed()).toMatchObject([
        { listenerId: 'blocked', eventName: 'order.Placed', attempts: 1 },
      ]);
      await publications.resubmit({ listenerId: 'blocked' });
      await app.close();
      const last = await startInstance({ store, listeners });
      await last.printed('got blocked Placed 11');
      expect(last.got('blocked')).toEqual(rest);
    },
  );

  it('runs beside this one: either delivers what the other publishes, in key order, and takes over at any point', async () => {
    const store = { connectionString: server.url };
    const listeners = [
      { id: 'plain', retries: 0 },
      { id: 'keyed', keyed: true, retries: 0 },
    ];
    const old = await startInstance({ store, release, listeners });
    const web = await startInstance({ store: { ...store, workers: false }, listeners });
    await web.publish(placed(...range(20)));
    await server.drained();
    await until(() => old.got('keyed').length === 20);
    expect(old.got('keyed')).toEqual(names(range(20)));

    const next = await startInstance({ store, listeners });
    const batch = (from: number) =>
      range(200).map((index) => ['Placed', from + index, { key: `k${index % 4}` }]);
    await server.pause();
    await old.publish(batch(100));
    await next.publish(batch(300));
    await server.resume();
    await until(() => next.got('keyed').length > 0 || old.got('keyed').length > 40);
    await old.stop();
    await server.drained();
    await next.stop();
    const all = names([...range(20), ...range(400).map((index) => 100 + index)]).sort();
    for (const { id } of listeners) expect([...old.got(id), ...next.got(id)].sort()).toEqual(all);
    const overtaken = await server.sql(`SELECT FROM (
      SELECT started_on, lag(completed_on) OVER (PARTITION BY singleton_key ORDER BY created_on, id) AS before
      FROM nestjs_events.job WHERE name = 'keyed/keyed') jobs WHERE started_on < before`);
    expect([overtaken, /ERROR/.test(old.output() + next.output())]).toEqual([[], false]);
  });

  it('had a role with rights to its tables, which has them to the new ones', async () => {
    await (await startInstance({ store: { connectionString: server.url }, release })).stop();
    await server.sql(`CREATE ROLE "the app" LOGIN; GRANT USAGE ON SCHEMA nestjs_events TO "the app";
      GRANT SELECT, INSERT, UPDATE, DELETE ON ALL TABLES IN SCHEMA nestjs_events TO "the app"`);
    await server.start([]);
    const { publications } = await server.start([], { connection: { user: 'the app' }, migrate: false });
    expect(await publications.counts()).toMatchObject({ pending: 0 });
  });
});
