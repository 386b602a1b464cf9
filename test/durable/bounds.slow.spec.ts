import { randomBytes } from 'node:crypto';
import { readdirSync, statSync } from 'node:fs';
import { join } from 'node:path';
import { describe, expect, it } from '@jest/globals';
import { calls } from '../support/app.js';
import { startChild } from '../support/child.js';
import { useDatabase } from '../support/durable-server.js';
import { bootDurable, listener, Parcel, range, until } from '../support/durable.js';
import { useEmbedded } from '../support/embedded.js';
import { DELIVERIES } from '../support/tables.js';

describe('on PostgreSQL', () => {
  const server = useDatabase();
  const countConnections = async (condition = 'true') =>
    (
      await server.sql(`SELECT FROM pg_stat_activity
        WHERE datname = current_database() AND application_name = 'nestjs-context-events' AND ${condition}`)
    ).length;

  it('a transaction of 100,000 events for ten listeners is stored in a heap of 512 MB', async () => {
    const { exited } = startChild('large-transaction.js', [server.url], ['--max-old-space-size=512']);
    expect(await exited).toMatchObject({ code: 0, output: '' });
    expect(await server.sql(`SELECT count(*)::int FROM ${DELIVERIES}`)).toEqual([{ count: 1_000_000 }]);
  }, 300_000);

  it('an instance has at most four connections, however much it is asked at once', async () => {
    const { publish, publications, drained } = await server.start(range(10).map((id) => listener(`l${id}`)));
    await Promise.all(range(50).flatMap((number) => [publish(new Parcel(number)), publications.counts()]));
    await drained();
    expect(calls).toHaveLength(500);
    // The pool keeps an idle connection for ten seconds.
    expect(await countConnections()).toBeLessThanOrEqual(4);
  });

  it("an operator's statements that hang hold up no publish, no delivery and no heartbeat", async () => {
    const { publish, publications } = await server.start();
    const unlock = await server.hold('LOCK nestjs_events.durable_history');
    const asking = Promise.all(range(10).map(() => publications.history()));
    await until(async () => (await countConnections(`wait_event_type = 'Lock'`)) >= 2);
    const [{ since }] = await server.sql('SELECT now()::text AS since');
    await publish(new Parcel(1));
    await until(() => calls.length === 1);
    const seen = 'SELECT FROM nestjs_events.durable_instance WHERE seen_at > $1';
    await until(async () => (await server.sql(seen, [since])).length === 1);
    await unlock();
    expect(await asking).toEqual(range(10).map(() => []));
  });
});

describe('the embedded store', () => {
  const embedded = useEmbedded();
  const megabytesIn = (folder: string) =>
    readdirSync(folder, { recursive: true, encoding: 'utf8' })
      .map((name) => statSync(join(folder, name)).size / 2 ** 20)
      .reduce((sum, size) => sum + size);

  it('reuses the space of its log', async () => {
    const store = embedded();
    const { publish, drained } = await bootDurable(store, { providers: [listener('a', true, () => {})] });
    const content = randomBytes(375_000).toString('base64');
    // 300 MB, of which each byte is in the log.
    for (let round = 0; round < 60; round++)
      await Promise.all(range(10).map((number) => publish(new Parcel(number + content)))).then(drained);
    expect(megabytesIn(join(store.dataDir, 'pgdata', 'pg_wal'))).toBeLessThan(220);
  }, 300_000);
});
