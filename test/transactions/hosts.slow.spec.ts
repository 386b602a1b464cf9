import { exec } from 'node:child_process';
import {
  cpSync,
  mkdirSync,
  mkdtempSync,
  readFileSync,
  realpathSync,
  rmSync,
  symlinkSync,
  writeFileSync,
} from 'node:fs';
import { tmpdir } from 'node:os';
import { join, resolve } from 'node:path';
import { promisify } from 'node:util';
import { afterAll, beforeAll, describe, expect, it } from '@jest/globals';
import pg from 'pg';
import { calls, fail, warnings } from '../support/app.js';
import { startChild } from '../support/child.js';
import { useDatabase } from '../support/durable-server.js';
import { listener, Parcel } from '../support/durable.js';

const server = useDatabase();
const root = realpathSync(mkdtempSync(join(tmpdir(), 'events-hosts-')));
const app = join(root, 'workspace/app');

beforeAll(() => {
  for (const path of ['package.json', 'dist'])
    cpSync(path, join(app, 'node_modules/nestjs-context-events', path), { recursive: true });
  cpSync('node_modules/pg', join(app, 'node_modules/second-pg'), { recursive: true });
  symlinkSync(resolve('node_modules'), join(root, 'workspace/node_modules'));
  mkdirSync(join(app, 'dist'));
  cpSync('test/fixtures/rolling-back.js', join(app, 'dist/rolling-back.js'));
  cpSync('test/fixtures/rolling-back.vitest.js', join(app, 'dist/rolling-back.test.js'));
  writeFileSync(join(app, 'package.json'), '{ "type": "module" }');
});
afterAll(() => rmSync(root, { recursive: true }));

async function run(command: string, cwd = app) {
  const env = { ...process.env, DATABASE_URL: server.url, NO_COLOR: '1' };
  return (await promisify(exec)(command.replace(/^node/, process.execPath), { cwd, env })).stdout.trim();
}

function writeMain(code: string) {
  const head = `import pg from 'pg'; import { commitAndRollBack, connectWith } from './rolling-back.js';
    const url = process.env.DATABASE_URL;`;
  writeFileSync(join(app, 'dist/main.js'), `${head}\n${code}`);
}

describe('a transaction is followed', () => {
  it('in Vitest', async () => {
    expect(
      await run(`node ${resolve('node_modules/vitest/vitest.mjs')} run --dir dist --exclude none`),
    ).toContain('1 passed');
  });

  it("in the manual's bundle", async () => {
    writeMain(`console.log(String(await commitAndRollBack(url, { pg: connectWith(pg.Client, url) })));`);
    const [command] = /^npx esbuild [^`]*/m.exec(readFileSync('docs/production.md', 'utf8'))!;
    await run(command.replace('npx esbuild', resolve('node_modules/.bin/esbuild')));
    // Where no node_modules can make up for what it lacks.
    cpSync(join(app, 'bundle.mjs'), join(root, 'bundle.mjs'));
    expect(await run('node bundle.mjs', root)).toBe('pg COMMIT');
  });

  it('on two copies of pg, which are as they were afterwards', async () => {
    writeMain(`import second from 'second-pg';
      const queries = () => [pg, second].map(({ Client }) => Client.prototype.query);
      const before = queries();
      const connects = { first: connectWith(pg.Client, url), second: connectWith(second.Client, url) };
      console.log(String(await commitAndRollBack(url, connects)), before[0] !== before[1], queries().every((it, at) => it === before[at]));`);
    expect(await run('node dist/main.js')).toBe('first COMMIT,second COMMIT true true');
  });

  it.each(['OpenTelemetry', 'Sentry'])(
    'beside the instrumentation of %s, which still sees it',
    async (name) => {
      const { lines } = await startChild('instrumented.js', [name, server.url]).exited;
      expect(lines).toEqual([JSON.stringify({ delivered: ['pg COMMIT'], isTraced: true, isRestored: true })]);
    },
  );

  it('if somebody wraps the driver after us, whose wrapper then stays', async () => {
    const original = Reflect.get(pg.Client.prototype, 'query');
    const first = await server.start();
    const ours = Reflect.get(pg.Client.prototype, 'query');
    const theirs = function (this: unknown, ...args) {
      return ours.apply(this, args as any);
    };
    Reflect.set(pg.Client.prototype, 'query', theirs);
    try {
      await first.app.close();
      expect(Reflect.get(pg.Client.prototype, 'query')).toBe(theirs);
      const { app: second, publish, drained } = await server.start();
      const { open } = await server.connect();
      await expect(open(() => publish(new Parcel('undone')).then(() => fail('work')))).rejects.toThrow(
        'work',
      );
      await open(() => publish(new Parcel('kept'))).then(drained);
      await second.close();
      expect(calls).toEqual(['kept']);
    } finally {
      Reflect.set(pg.Client.prototype, 'query', original);
    }
  });
});

// It needs Node 22.
(process.env.NEWEST ? describe : describe.skip)('Prisma 8', () => {
  it.each(['a provider', 'in follow', 'unknown to Nest'])('is followed if its client is %s', async (kind) => {
    const { defineContract, ...capabilities } = await import(String('@prisma/orm-postgres/contract-builder'));
    const { default: postgres } = await import(String('@prisma/orm-postgres/runtime'));
    const db = postgres({
      contract: defineContract({
        models: {},
        requiredCapabilities: [...capabilities.postgres18, ...capabilities.postgresDriver],
      }),
      url: server.url,
    });
    const providers = [listener('a'), ...(kind === 'a provider' ? [{ provide: 'db', useValue: db }] : [])];
    const { publish, drained } = await server.start(
      providers,
      {},
      kind === 'in follow' ? { options: { follow: [db] } } : {},
    );
    const undone = (content: string) => () => publish(new Parcel(content)).then(() => fail('work'));
    await expect(db.transaction(undone('undone'))).rejects.toThrow('work');
    await db.transaction(async (tx) => {
      await expect(tx.transaction(undone('inner'))).rejects.toThrow('work');
      await publish(new Parcel('kept'));
    });
    await drained();
    await db.close();
    expect([calls, warnings]).toEqual([['kept'], []]);
  });
});
