import { execFile, execFileSync } from 'node:child_process';
import { mkdtempSync, rmSync, symlinkSync, writeFileSync } from 'node:fs';
import { tmpdir } from 'node:os';
import { join, resolve } from 'node:path';
import { setTimeout as sleep } from 'node:timers/promises';
import { pathToFileURL } from 'node:url';
import { promisify } from 'node:util';
import { NestFactory } from '@nestjs/core';
import type * as Core from 'nestjs-context-events';
import type * as Durable from 'nestjs-context-events/durable';
import { check } from '../harness.js';
import { admitted, type Figures, Order, sql, startApp, timeOf } from './set-up.js';

const KEYS = 1000;

/** Times the command `migrate` on a store of format 5, while an instance of that format publishes. */
export async function upgrade(url: string, size: string, kind: string): Promise<Figures> {
  const old = await startOldApp(url, kind === 'with keys');
  await fill(url, old.publish, Number(size), kind === 'with keys');

  let published = 0;
  let longestWait = 0;
  let isUpgraded = false;
  async function keepPublishing(): Promise<void> {
    for (; !isUpgraded; await sleep(20)) {
      const began = performance.now();
      await old.publish();
      longestWait = Math.max(longestWait, performance.now() - began);
      published++;
    }
  }
  const publishing = keepPublishing();
  const began = performance.now();
  // In a process of its own, since one process may load only one release.
  await promisify(execFile)(process.execPath, ['dist/esm/cli/main.js', 'migrate'], {
    env: { DATABASE_URL: url },
  });
  const seconds = (performance.now() - began) / 1000;
  isUpgraded = true;
  await publishing;

  const [stored] = await sql<{ count: number }>(
    url,
    'SELECT count(*)::int FROM nestjs_events.durable_delivery',
  );
  check(stored!.count === Number(size) + published, 'a delivery was lost or doubled');
  await old.close();
  return { 'Upgrade, s': seconds, 'Slowest publish meanwhile, ms': longestWait };
}

/** Times the start of an app in a database that has so many stores. */
export async function startUp(connectionString: string, stores: string): Promise<Figures> {
  const startAndClose = async (schema: string): Promise<void> =>
    (await startApp({ connectionString, schema, workers: false })).app.close();
  for (let number = 0; number < Number(stores); number++) await startAndClose(`store_${number}`);
  await sql(connectionString, 'ANALYZE');
  return { 'Start-up, ms': await timeOf(() => startAndClose('store_0')) };
}

/** Its listener is paused. */
async function startOldApp(
  connectionString: string,
  hasKey: boolean,
): Promise<{ publish: () => Promise<void>; close: () => Promise<void> }> {
  const folder = mkdtempSync(join(tmpdir(), 'events-release-'));
  execFileSync('tar', ['-xzf', 'test/fixtures/release-4cc8cf1.tar.gz', '-C', folder]);
  writeFileSync(join(folder, 'package.json'), '{ "type": "module" }');
  symlinkSync(resolve('node_modules'), join(folder, 'node_modules'));
  const core = (await import(pathToFileURL(join(folder, 'index.js')).href)) as typeof Core;
  const durable = (await import(pathToFileURL(join(folder, 'durable/index.js')).href)) as typeof Durable;

  @durable.DurableEvent('bench.old-order')
  class OldOrder {}
  const imports = [
    core.EventsModule.forRoot(),
    durable.DurableEventsModule.forRoot({ connectionString, queryTimeoutSeconds: 600 }),
  ];
  const app = await NestFactory.createApplicationContext(
    { module: class Root {}, imports },
    { logger: false },
  );
  const options = { id: 'bench', durable: hasKey ? { key: () => 'first' } : true };
  app.get(core.ApplicationEventMulticaster).on(OldOrder, () => {}, options);
  await app.get(durable.EventPublications).pause('bench');
  const publisher = app.get(core.ApplicationEventPublisher);
  return {
    publish: () => publisher.publishEvent(Object.assign(new OldOrder(), new Order(0))),
    close: () => app.close().finally(() => rmSync(folder, { recursive: true })),
  };
}

/** Copies one delivery, which is quicker than to publish so many events. */
async function fill(
  url: string,
  publish: () => Promise<void>,
  size: number,
  hasKeys: boolean,
): Promise<void> {
  await publish();
  await admitted(url);
  const keyed = `, 'key', md5((n % ${KEYS})::text), 'state', CASE WHEN n > ${KEYS} THEN 'blocked' ELSE 'waiting' END`;
  await sql(
    url,
    `INSERT INTO nestjs_events.durable_delivery
     SELECT copy.* FROM (SELECT d AS original FROM nestjs_events.durable_delivery d) o, generate_series(1, ${size - 1}) n,
       jsonb_populate_record(original,
         jsonb_build_object('id', lpad(to_hex(n), 32, '0'), 'position', n - ${size} ${hasKeys ? keyed : ''})) copy`,
  );
  await sql(url, 'VACUUM (ANALYZE)');
}
