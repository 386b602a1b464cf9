import { mkdtempSync, rmSync } from 'node:fs';
import { tmpdir } from 'node:os';
import { join } from 'node:path';
import { afterAll, beforeAll, describe, expect, it } from '@jest/globals';
import { calls, errors, expectErrors, fail } from '../support/app.js';
import { startChild } from '../support/child.js';
import { useServer } from '../support/durable-server.js';
import { bootDurable, Parcel, until } from '../support/durable.js';
import { fillDataDir } from '../support/embedded.js';

const instance = (settings: object) => startChild('durable-instance.js', [JSON.stringify(settings)]);
const ascending = (numbers: number[]) => numbers.sort((a, b) => a - b);

async function deliveriesOf(instances: ReturnType<typeof instance>[]) {
  for (const { child } of instances) child.kill('SIGTERM');
  const outputs = await Promise.all(instances.map(({ exited }) => exited));
  return ascending(
    outputs.flatMap(({ output }) => [...output.matchAll(/^got (\d+)$/gm)].map(([, n]) => Number(n))),
  );
}

describe('on one PostgreSQL', () => {
  const server = useServer();
  const { postgres } = server;

  async function cluster(...settings: object[]) {
    await server.sql('CREATE TABLE numbers (number int)');
    return {
      instances: settings.map((each) => instance({ store: { connectionString: server.url }, ...each })),
      drained: () => server.drained(),
      committed: async () =>
        ascending((await server.sql('SELECT * FROM numbers')).map(({ number }) => number)),
    };
  }

  it('three instances that start together all come up, and deliver each committed event once', async () => {
    const { instances, drained, committed } = await cluster(
      ...[0, 150, 300].map((n) => ({ publish: [n, n + 150] })),
    );
    for (const { printed } of instances) expect(await printed('published')).not.toMatch(/ERROR|WARN/);
    await drained();
    expect(await committed()).toHaveLength(300);
    expect(await deliveriesOf(instances)).toEqual(await committed());
  });

  it('the others take over from one that is killed in mid-run', async () => {
    const victimSettings = { publish: [1000, 1_000_000], hangAfter: 10, timeScale: 0.2 };
    const { instances, drained, committed } = await cluster(
      victimSettings,
      { publish: [0, 150], timeScale: 0.2 },
      { publish: [150, 300], timeScale: 0.2 },
    );
    const [victim, ...others] = instances;
    await victim.printed('hanging');
    victim.child.kill('SIGKILL');
    await victim.exited;
    for (const { printed } of others) await printed('published');
    await drained();
    expect([...new Set(await deliveriesOf(instances))]).toEqual(await committed());
  });

  it('delivery resumes after the database restarts', async () => {
    expectErrors(/The store of durable events had an error/);
    const { multicaster, publish, drained } = await bootDurable({
      connectionString: server.url,
    });
    multicaster.on(Parcel, ({ content }) => calls.push(content), { durable: true, id: 'a' });
    await publish(new Parcel('before'));
    await drained();
    await postgres.stop();
    await expect(publish(new Parcel('while down'))).rejects.toThrow();
    await until(() => errors.some((error) => error.includes('will try again')));
    await postgres.start();
    await publish(new Parcel('after'));
    await drained();
    expect(calls).toEqual(['before', 'after']);
  });
});

describe('the embedded store', () => {
  const root = mkdtempSync(join(tmpdir(), 'events-embedded-'));
  // Too long for the path of a socket.
  const store = { dataDir: join(root, 'a folder with a long name '.repeat(4).trim()) };
  beforeAll(() => fillDataDir(store.dataDir));
  afterAll(() => rmSync(root, { recursive: true, force: true }));

  it('refuses a second process, and keeps its deliveries across a kill', async () => {
    const first = instance({ store, publish: [0, 50], hangAfter: 0 });
    await first.printed('published');
    await first.printed('hanging');
    const refused = await instance({ store }).exited;
    expect(refused.code).not.toBe(0);
    expect(refused.output).toMatch(/is in use by another process.*connectionString/);

    first.child.kill('SIGKILL');
    await first.exited;
    const second = instance({ store, timeScale: 0.2 });
    const numbers = Array.from({ length: 50 }, (_, number) => number);
    for (const number of numbers) await second.printed(`got ${number}\n`);
    expect(await deliveriesOf([second])).toEqual(numbers);
  });

  it('lets the event loop turn while it works off a backlog', async () => {
    const { multicaster, transactions, publish, drained } = await bootDurable({
      ...store,
      schema: 'backlog',
    });
    let turns = 0;
    const listener = () => (calls.push(turns), void setImmediate(() => turns++));
    multicaster.on(Parcel, listener, { id: 'backlog', durable: { concurrency: 1, retries: 0 } });
    await transactions.run(
      (work) => work(undefined),
      () => Promise.all([1, 2, 3].map((it) => publish(new Parcel(it)))),
    );
    await drained();
    expect(calls).toEqual([0, 1, 2]);
  });

  it('stores after the commit, keeps keys in order, lists failures, and frees its folder at close', async () => {
    const { app, multicaster, transactions, publish, publications, drained } = await bootDurable(store);
    expectErrors(/a failed on Parcel: broken/);
    const handle = ({ content }) => (content === 'bad' ? fail('broken') : calls.push(content));
    multicaster.on(Parcel, handle, {
      id: 'a',
      durable: { retries: 0, key: ({ content }) => typeof content },
    });
    const open = (work) => work('any handle');
    const numbers = Array.from({ length: 20 }, (_, number) => number);
    await transactions.run(open, async () => {
      for (const content of [...numbers, 'bad']) await publish(new Parcel(content));
      expect(await publications.counts()).toMatchObject({ pending: 0, active: 0 });
    });
    await transactions.run(open, () => publish(new Parcel(-1)).then(() => fail('work'))).catch(() => {});
    await drained();
    expect(calls).toEqual(numbers);
    await expect(bootDurable(store)).rejects.toThrow(/is in use/);
    await app.close();
    const reopened = await bootDurable(store);
    expect(await reopened.publications.failed({ listenerId: 'a' })).toMatchObject([
      { error: 'broken', attempts: 1 },
    ]);
    expect(await reopened.publications.discard({ listenerId: 'a' })).toBe(1);
  });
});
