import { existsSync } from 'node:fs';
import { join } from 'node:path';
import { describe, expect, it, jest } from '@jest/globals';
import { byKey, FORMAT_3, FORMAT_5, orders, RELEASES, troubleOf, useReleases } from '../support/deploy.js';
import { until } from '../support/durable.js';
import { halfWay, queryStore, statesIn } from '../support/old-store.js';
import { expectEveryStateDelivered, expectOperatorsViewKept } from './upgrade-cases.js';

jest.setTimeout(300_000);
const releases = useReleases();
const { launch, start, gets, got, dataDir } = releases;
const KEYED = { id: 'keyed', keyed: true, retries: 0 };

describe('in the embedded store', () => {
  const embedded = () => ({ dataDir: dataDir() });

  it.each(RELEASES)('all that %s has stored is delivered whole and in key order', (commit) =>
    expectEveryStateDelivered({ releases, commit, store: embedded() }),
  );

  it.each([FORMAT_3, FORMAT_5])(
    'the upgrade keeps the pauses, errors, error groups, delays, limits and idempotency keys of %s',
    (commit) => expectOperatorsViewKept({ releases, commit, store: embedded() }),
  );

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
    expect(await statesIn(embedded(), FORMAT_3)).toContain('keyed created');

    const next = await start('new', undefined, embedded(), [KEYED]);
    await next.call('resume', 'keyed');
    await gets('keyed', 8);
    await next.stop();
    expect([byKey(got('keyed')), troubleOf(next)]).toEqual([byKey(all), []]);
  });
});
