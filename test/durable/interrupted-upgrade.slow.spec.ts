import { existsSync } from 'node:fs';
import { join } from 'node:path';
import { setTimeout as sleep } from 'node:timers/promises';
import { describe, expect, it, jest } from '@jest/globals';
import { byKey, FORMAT_3, orders, RELEASES, troubleOf, useReleases } from '../support/deploy.js';
import { useDatabase } from '../support/durable-server.js';
import { until } from '../support/durable.js';
import { halfWay, queryStore, stallUpgrade, statesIn } from '../support/old-store.js';
import { expectEveryStateDelivered, expectOperatorsViewKept } from './upgrade-cases.js';

jest.setTimeout(300_000);
const releases = useReleases();
const { launch, start, began, gets, got, expectOneAtATime, dataDir } = releases;
const KEYED = { id: 'keyed', keyed: true, retries: 0 };

describe('in the embedded store', () => {
  const embedded = () => ({ dataDir: dataDir() });

  it.each(RELEASES)('all that %s has stored is delivered whole and in key order', (commit) =>
    expectEveryStateDelivered({ releases, commit, store: embedded() }),
  );

  it('the upgrade keeps pauses, errors, error groups, delays, limits and idempotency keys', () =>
    expectOperatorsViewKept({ releases, commit: FORMAT_3, store: embedded() }));

  it('an upgrade that is killed half-way has changed nothing, and the next start makes it', async () => {
    const all = orders(0, 8);
    const old = await start('old', FORMAT_3, embedded(), [KEYED]);
    await old.call('pause', 'keyed');
    await old.publish(all);
    await old.stop();
    const hangOnce = `IF pg_stat_file('half-way', true) IS NULL THEN
      EXECUTE format('COPY (SELECT 1) TO %L', current_setting('data_directory') || '/half-way');
      LOOP END LOOP;
    END IF;`;
    await queryStore(embedded(), halfWay(hangOnce));
    const { child, exited } = launch('killed', undefined, embedded());
    await until(() => existsSync(join(dataDir(), 'pgdata', 'half-way')));
    child.kill('SIGKILL');
    await exited;
    expect(await statesIn(embedded(), true)).toContain('keyed created');

    const next = await start('new', undefined, embedded(), [KEYED]);
    await next.call('resume', 'keyed');
    await gets('keyed', 8);
    await next.stop();
    expect([byKey(got('keyed')), troubleOf(next)]).toEqual([byKey(all), []]);
  });
});

describe('on PostgreSQL', () => {
  const server = useDatabase();

  it(`an upgrade that outlasts a claim of ${FORMAT_3} costs it no attempt and no publish`, async () => {
    const store = { connectionString: server.url };
    const old = await start('old', FORMAT_3, store, [{ ...KEYED, holds: [0] }]);
    const published = orders(0, 2);
    await old.publish(published);
    await began('keyed', 0);
    const stall = await stallUpgrade(server);
    const starting = start('new', undefined, store, [KEYED]);
    await stall.reached();
    for (let second = 0; second < 22; second++) {
      const batch = orders(published.length, 2);
      await old.publish(batch, { isolation: second % 2 ? 'SERIALIZABLE' : undefined });
      published.push(...batch);
      await sleep(1000);
    }
    await stall.goOn();
    const next = await starting;
    // Past the lease that the upgrade gave the claim, and the new instance's grace.
    await sleep(25_000);
    await old.publish(orders(published.length, 2));
    await old.goOn();
    await server.drained();
    expectOneAtATime('keyed', orders(0, published.length + 2));
    expect(troubleOf(next)).toEqual([]);
    expect(troubleOf(old).filter((line) => !line.includes('will try again'))).toEqual([]);
  });
});
