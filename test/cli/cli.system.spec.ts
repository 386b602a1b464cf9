import { spawn } from 'node:child_process';
import { once } from 'node:events';
import { existsSync, mkdtempSync, readFileSync, rmSync } from 'node:fs';
import { tmpdir } from 'node:os';
import { join } from 'node:path';
import { text } from 'node:stream/consumers';
import { expect, it, jest } from '@jest/globals';
import { fail } from '../support/app.js';
import { useServer } from '../support/durable-server.js';
import { listener, Parcel, until } from '../support/durable.js';

jest.setTimeout(120_000);
const server = useServer();
const main = JSON.parse(readFileSync('package.json', 'utf8')).bin['nestjs-context-events'];
const HOSTILE = '\u001b[2J\u009b31m\u202e\r';

/** With `answer`, the input passes for a terminal on which that is typed. */
async function cli(args: string[], { url = server.url, answer = '' } = {}) {
  const terminal = answer ? ['--import', 'data:text/javascript,process.stdin.isTTY=true'] : [];
  const child = spawn(process.execPath, [...terminal, main, ...args], {
    env: { ...process.env, DATABASE_URL: url },
  });
  child.stdin.end(answer);
  const [out, err, [code]] = await Promise.all([
    text(child.stdout),
    text(child.stderr),
    once(child, 'close'),
  ]);
  return { out, err, code };
}

const json = async (...args: string[]) => JSON.parse((await cli([...args, '--json'])).out);

async function withFailures() {
  const broken = ({ content }) => fail(`No answer from postgres://app:hunter2@db/x ${content.note}`);
  const providers = [listener('billing', { retries: 0 }, broken), listener(`mail${HOSTILE}`)];
  const { app, publish, publications } = await server.start(providers, { workers: ['billing'] });
  for (const note of ['first', HOSTILE, 'third'])
    await publish(new Parcel({ note, at: new Date(0), total: 5n }));
  await until(async () => (await publications.counts()).failed === 3);
  await app.close();
}

it('shows the counts and the failed events, with no password and nothing that acts on a terminal', async () => {
  await withFailures();
  const [status, failed, asJson] = [
    await cli(['status']),
    await cli(['failed', '--limit', '2']),
    await cli(['failed', '--json']),
  ];
  expect(status.out.split('\n').map((line) => line.split(/ {2,}/))).toEqual([
    ['LISTENER', 'PENDING', 'ACTIVE', 'FAILED', 'OLDEST', 'INSTANCES'],
    ['billing', '0', '0', '3', '-', '0'],
    ['mail\\u001b[2J\\u009b31m\\u202e\\u000d', '3', '0', '0', expect.stringMatching(/^\d+ s$/), '0'],
    [''],
  ]);
  expect(failed.out).toMatch(/Error +No answer from postgres:\/\/app:\*\*\*@db\/x first\n +at /);
  expect(failed.out).toMatch(
    /"@class": "test.parcel",[^]*"note": "first",\n.*"at": "1970-01-01T00:00:00.000Z"/,
  );
  for (const { out, err, code } of [status, failed, asJson]) {
    expect([/[^\n -~]|hunter2/.exec(out), err, code]).toEqual([null, '', 0]);
  }
  expect(JSON.parse(asJson.out)[1].event.content.note).toBe(HOSTILE);
  expect(await cli(['failed', '--listener', 'biling'])).toMatchObject({
    err: expect.stringContaining('knows no listener'),
    code: 1,
  });
  const after = /--after (\S+)/.exec(failed.out)![1];
  expect(await json('failed', '--after', after, '--listener', 'billing')).toMatchObject([
    { event: { content: { note: 'third' } } },
  ]);
  expect(await json('status')).toMatchObject({
    pending: 3,
    failed: 3,
    listeners: [{ listenerId: 'billing' }, {}],
  });
});

it('resubmits, and deletes only after a yes', async () => {
  await withFailures();
  const [first, second] = await json('failed');
  expect(await cli(['resubmit', first.id])).toEqual({ out: 'Resubmitted 1 event.\n', err: '', code: 0 });
  expect(await cli(['resubmit', first.id])).toMatchObject({
    out: expect.stringContaining('Not among the failed'),
    code: 1,
  });
  expect(await cli(['discard', second.id])).toMatchObject({
    err: expect.stringContaining('Add --yes'),
    code: 2,
  });
  expect(await cli(['discard', '--listener', 'billing'], { answer: '\n' })).toEqual({
    out: 'Nothing was deleted.\n',
    err: 'Delete 2 failed events of billing for good? [y/N] ',
    code: 1,
  });
  expect(await cli(['discard', second.id], { answer: 'y\n' })).toMatchObject({
    out: 'Discarded 1 event.\n',
    code: 0,
  });
  expect(await json('discard', '--listener', 'billing', '--pending', '--yes')).toEqual({ discarded: 2 });
  expect(await cli(['resubmit', '--listener', 'billing'])).toMatchObject({
    err: expect.stringContaining('knows no listener'),
    code: 1,
  });
});

it('migrates, or prints SQL that does', async () => {
  expect(await cli(['status'])).toMatchObject({ err: expect.stringMatching(/is missing.*migrate/), code: 1 });
  await server.sql((await cli(['migrate', '--print'], { url: '' })).out);
  expect((await cli(['migrate', '--print'])).out).toBe('-- The schema is up to date.\n');
  await server.sql('DROP TABLE nestjs_events.durable_version, nestjs_events.durable_outbox');
  const upgrade = (await cli(['migrate', '--print'])).out;
  expect(upgrade).not.toContain('CREATE SCHEMA');
  await server.sql(upgrade);
  expect(await cli(['migrate', '--schema', 'other'])).toEqual({
    out: 'The schema is up to date.\n',
    err: '',
    code: 0,
  });
  for (const schema of ['nestjs_events', 'other']) {
    const { publish, drained } = await server.start(undefined, { schema, migrate: false });
    await publish(new Parcel(1)).then(drained);
  }
});

it('opens an embedded store, and makes one only for migrate', async () => {
  const root = mkdtempSync(join(tmpdir(), 'events-cli-'));
  const store = ['--data-dir', join(root, 'data')];
  try {
    expect([(await cli(['status', ...store])).code, existsSync(store[1])]).toEqual([2, false]);
    expect(await json('migrate', ...store)).toEqual({ upToDate: true });
    expect(await json('status', ...store)).toMatchObject({ pending: 0, listeners: [] });
  } finally {
    rmSync(root, { recursive: true });
  }
});

it('has help, and tells wrong usage from failure without repeating a password', async () => {
  expect(await cli(['--help'])).toMatchObject({ out: expect.stringContaining('Exit codes'), code: 0 });
  const url = server.url.replace('postgres@', 'with_password:hunter2@');
  for (const [args, code, message] of [
    [[], 2, 'Give one of these commands'],
    [[url], 2, 'Give one of these commands'],
    [['status', `--url=${url}`], 2, "Unknown option '--url'"],
    [['status', '--yes'], 2, 'status does not take --yes'],
    [['status', '--database-url='], 2, '--database-url is empty'],
    [['status', '--database-url', 'host=db password=hunter2'], 2, 'must begin with postgres://'],
    [['discard', '--yes'], 2, 'either the ids of failed events or --listener'],
    [['resubmit', 'billing'], 2, 'For a listener, use --listener'],
    [['status', '--database-url', url], 1, 'refuses the login'],
  ] as const) {
    const result = await cli([...args]);
    expect(result).toEqual({ out: '', err: expect.stringContaining(message), code });
    expect(result.err).not.toContain('hunter2');
  }
});
