import { spawn } from 'node:child_process';
import { once } from 'node:events';
import { existsSync, mkdtempSync, readFileSync, rmSync } from 'node:fs';
import { tmpdir } from 'node:os';
import { join } from 'node:path';
import { text } from 'node:stream/consumers';
import { expect, it } from '@jest/globals';
import { RetryLater } from 'nestjs-context-events/durable';
import { parseInvocation } from '../../lib/cli/arguments.js';
import { UsageError } from '../../lib/cli/flags.js';
import { calls, fail, gate } from '../support/app.js';
import { useServer } from '../support/durable-server.js';
import { listener, Parcel, range, until } from '../support/durable.js';
import { tablesOf } from '../support/tables.js';

const server = useServer();
const tables = tablesOf(server);
const main = JSON.parse(readFileSync('package.json', 'utf8')).bin['nestjs-context-events'];
const AS_TERMINAL = ['--import', 'data:text/javascript,process.stdin.isTTY=true'];
const HOSTILE = '\u001b[2J\u009b31m\u202e\r';
const quiet = { options: { errorHandler: () => {} } };

/** With `answer`, the input passes for a terminal on which that is typed. */
async function cli(args: string[], { url = server.url, answer = '' } = {}) {
  const terminal = answer ? AS_TERMINAL : [];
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
  const { app, publish, publications } = await server.start(providers, { workers: ['billing'] }, quiet);
  for (const note of ['first', HOSTILE, 'third'])
    await publish(new Parcel({ note, at: new Date(0), total: 5n }));
  await until(async () => (await publications.counts()).failed === 3);
  const failed = await publications.failed();
  await app.close();
  return failed;
}

it('shows the counts and the failed events, with no password and nothing that acts on a terminal', async () => {
  await withFailures();
  const [status, failed, asJson] = [
    await cli(['status']),
    await cli(['failed', '--limit', '2']),
    await cli(['failed', '--json']),
  ];
  const mail = 'mail\\u001b[2J\\u009b31m\\u202e\\u000d';
  expect(status.out.split('\n').map((line) => line.split(/ {2,}/))).toEqual([
    ['LISTENER', 'PENDING', 'ACTIVE', 'FAILED', 'OLDEST', 'INSTANCES', 'RETRYING', 'DELAYED', 'BLOCKED'],
    ['billing', '0', '0', '3', '-', '0', '0', '0', '0'],
    [mail, '3', '0', '0', expect.stringMatching(/^\d+ s$/), '0', '0', '0', '0'],
    [''],
    ['Nobody works billing: no running instance has it.'],
    [`Nobody works ${mail}: no running instance has it.`],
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
  const [first, second] = await withFailures();
  expect(await json('resubmit', first.id)).toEqual({ resubmitted: 1 });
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
    err: 'Delete 2 failed deliveries of billing for good? [y/N] ',
    code: 1,
  });
  expect(await cli(['discard', second.id], { answer: 'y\n' })).toMatchObject({
    out: 'Discarded 1 delivery.\n',
    code: 0,
  });
  expect(await json('discard', '--listener', 'billing', '--pending', '--yes')).toEqual({ discarded: 2 });
  expect(await cli(['resubmit', '--listener', 'billing'])).toMatchObject({
    err: expect.stringContaining('knows no listener'),
    code: 1,
  });
});

it('shows an outage as one group, and runs that group when the partner is back', async () => {
  let isDown = true;
  const handle = ({ content }, { attempt }) => {
    if (!isDown) return calls.push(content);
    fail(attempt === 1 ? `No answer for order ${content}` : 'Refused');
  };
  const { publish, publications, drained } = await server.start(
    [listener('billing', { retryDelaySeconds: 3600 }, handle)],
    {},
    quiet,
  );
  for (const number of range(3)) await publish(new Parcel(number));
  await until(async () => (await publications.counts()).retrying === 3);
  const { out } = await cli(['errors']);
  expect(out).toMatch(
    /^\w{16}\n +Listener +billing\n +Deliveries +3\n.*\n.*\n +Error +No answer for order \d\n$/,
  );
  const group = ['--error', out.slice(0, 16)];
  const [{ id }] = await json('list', ...group, '--event', 'test.parcel', '--older-than', '0s');
  expect(await json('run-now', id)).toEqual({ due: 1 });
  await until(async () => (await publications.errorGroups()).length === 2);
  expect((await cli(['show', id])).out).toMatch(
    /State +retrying, 2 attempts\n[^]*Attempt 1, .*\n +No answer for order 0\n[^]*Attempt 2, .*\n +Refused\n[^]*"content": 0/,
  );
  expect(await json('errors')).toMatchObject([
    { fingerprint: group[1], count: 2 },
    { message: 'Refused', count: 1 },
  ]);
  isDown = false;
  expect(await cli(['run-now', ...group])).toEqual({
    out: 'Brought forward 2 deliveries.\n',
    err: '',
    code: 0,
  });
  await until(() => calls.length === 2);
  expect([...calls].sort()).toEqual([1, 2]);
  expect(await publications.list({ state: 'retrying' })).toMatchObject([{ id }]);
  await publications.runNow(id).then(drained);
  expect(await cli(['show', id])).toMatchObject({ err: expect.stringContaining('has no delivery'), code: 1 });
});

it('names the event that holds a key, cuts long text, and says how many it would cancel', async () => {
  const long = `<script>${HOSTILE}${'x'.repeat(500_000)}`;
  const handle = ({ content }) => (content === long ? fail(long + long) : calls.push(content));
  const { publish, publications, drained } = await server.start(
    [listener('billing', { retries: 0, key: () => 'k' }, handle)],
    {},
    quiet,
  );
  for (const content of [long, 'second', 'third']) await publish(new Parcel(content));
  await until(
    async () => (await publications.counts().then(({ failed, blocked }) => failed + blocked)) === 3,
  );
  const [{ id }] = await publications.failed();
  const outputs = [await cli(['list']), await cli(['show', id]), await cli(['errors'])].map(({ out }) => out);
  expect(outputs[0]).toMatch(
    new RegExp(`${id} +billing +test.parcel +failed +1 .*\\n.* blocked .* behind ${id}\\n`),
  );
  for (const out of outputs) {
    expect(out).toMatch(/<script>\\u001b.*x…\n/);
    expect([/[^\n -~…]/.exec(out), out.length < 3000]).toEqual([null, true]);
  }
  expect(await cli(['cancel', '--listener', 'billing'], { answer: 'n\n' })).toEqual({
    out: 'Nothing was deleted.\n',
    err: 'Delete 3 deliveries for good? [y/N] ',
    code: 1,
  });
  expect(await cli(['cancel', id])).toMatchObject({
    err: expect.stringMatching(/1 delivery.*Add --yes/),
    code: 2,
  });
  expect(await cli(['cancel', id, '--json'], { answer: 'y\n' })).toMatchObject({
    out: '{\n  "cancelled": 1\n}\n',
    code: 0,
  });
  await drained();
  expect(calls).toEqual(['second', 'third']);
});

it('shows debounced and postponed events as delayed and with no error, and runs them now', async () => {
  let isLimited = true;
  const { publish, publications, drained } = await server.start([
    listener('index', { debounce: { key: () => 'k', seconds: 3600 } }),
    listener('partner', { key: () => 'k' }, () => isLimited && fail(new RetryLater(3600))),
  ]);
  for (const number of range(3)) await publish(new Parcel(number));
  await until(() =>
    publications
      .counts()
      .then(({ pending, delayed, active }) => pending === 4 && delayed === 2 && active === 0),
  );
  const [postponed] = await publications.list({ listenerId: 'partner' });
  expect(await json('show', postponed.id)).toMatchObject({
    state: 'delayed',
    attempts: 0,
    errors: [],
    dueAt: postponed.dueAt!.toISOString(),
    event: { content: 0 },
  });
  expect((await cli(['status'])).out).toContain(
    'partner is held back: it has put off 1 delivery with RetryLater.',
  );
  isLimited = false;
  expect(await json('run-now', '--state', 'delayed')).toEqual({ due: 2 });
  await drained();
  expect(calls).toEqual([2]);
});

it('pauses a listener across a restart, and says what holds each listener back', async () => {
  const limits = { globalConcurrency: 2, rateLimit: { limit: 10, perSeconds: 1 } };
  const providers = [
    listener('billing', limits),
    listener('mail'),
    listener('other', true, () => calls.push('other')),
  ];
  const start = () => server.start(providers, { workers: ['billing', 'other'] });
  const first = await start();
  expect(await json('pause', 'billing')).toEqual({ listenerId: 'billing', paused: true });
  await first.app.close();
  const { publish } = await start();
  await publish(new Parcel(1));
  await until(() => calls.includes('other'));
  expect(await cli(['resume', 'biling'])).toMatchObject({
    err: expect.stringContaining('knows no listener "biling"'),
    code: 1,
  });
  await until(async () => (await server.stored()).length === 2);
  expect((await cli(['status'])).out.split('\n').slice(4)).toEqual([
    'Nobody works mail: each instance that has it leaves it out of "workers".',
    'billing is paused. The command "resume" lets it go on.',
    'billing is limited to 2 at once.',
    'billing is limited to 10 in 1 s.',
    '',
    '1 idle listener: other',
    '',
  ]);
  expect(calls).toEqual(['other']);
  expect(await json('resume', 'billing')).toEqual({ listenerId: 'billing', paused: false });
  await until(() => calls.includes(1));
});

it('finds, runs and cancels deliveries by their key, and shows those that are kept', async () => {
  const durable = { keepSeconds: 3600, debounce: { key: ({ content }) => content, seconds: 86_400 } };
  const { publish, publications } = await server.start([listener('reminder', durable)]);
  for (const key of ['paid', "it's due", 'trying']) await publish(new Parcel(key));
  await until(async () => (await publications.counts()).delayed === 3);
  const [due, ...others] = await json('list', '--key', "it's due");
  expect([due.state, others]).toEqual(['delayed', []]);
  expect(await json('cancel', '--listener', 'reminder', '--key', 'paid', '--yes')).toEqual({ cancelled: 1 });
  expect(await json('run-now', '--key', "it's due")).toEqual({ due: 1 });
  await until(async () => (await publications.history()).length === 1);
  expect([calls, (await publications.list()).length]).toEqual([["it's due"], 1]);

  const { out } = await cli(['history', '--listener', 'reminder', '--key', "it's due"]);
  expect(out).toMatch(new RegExp(`^ID .*\\n${due.id} +reminder +test.parcel `));
  expect(await json('history')).toEqual(JSON.parse(JSON.stringify(await publications.history())));
  expect((await cli(['history', '--key', 'paid'])).out).toContain('No such kept deliveries.');
  for (const [args, message] of [
    [['cancel', '--listener', 'reminder', '--key', '', '--yes'], '--key is empty'],
    [['cancel', '--key', 'paid', '--key', 'trying', '--yes'], 'A command takes --key once.'],
    [['history', '--state', 'failed'], 'history does not take --state.'],
    [['retire'], 'Give retire the id of one listener.'],
  ] as const) {
    expect(() => parseInvocation([...args], { DATABASE_URL: server.url })).toThrow(message);
  }
});

it('retires a listener after a yes, unless an instance runs it', async () => {
  const { app, publish } = await server.start([listener('old')], { workers: false });
  await publish(new Parcel(1));
  const refused = await cli(['retire', 'old', '--yes']);
  expect([refused.code, refused.err]).toEqual([
    1,
    expect.stringContaining('a running instance has the listener'),
  ]);
  await app.close();

  const declined = await cli(['retire', 'old'], { answer: 'n\n' });
  expect(declined.err + declined.out).toContain('Retire old, and delete its 1 delivery for good?');
  expect([declined.code, (await server.stored()).length]).toEqual([1, 1]);
  expect((await cli(['retire', 'old'], { answer: 'y\n' })).out).toContain(
    'Retired old, and deleted 1 delivery.',
  );
  expect(await server.operator.listeners()).toEqual([]);
});

it('empties a store whole, active events too, after a warning and a yes', async () => {
  const finish = gate();
  const providers = [listener('billing', true, () => finish.passed), listener('mail')];
  const { app, publish, publications } = await server.start(providers, { workers: ['billing'] });
  await publications.pause('mail');
  await publish(new Parcel(1));
  await until(async () => (await publications.counts()).active === 1);
  expect(await cli(['empty'], { answer: 'n\n' })).toEqual({
    out: 'Nothing was deleted.\n',
    err: expect.stringMatching(
      /^Warning: instances are running.*\nDelete all .* 2 deliveries and 2 listeners, for good/,
    ),
    code: 1,
  });
  // A copy that was made at this moment: the attempt never ends in it.
  const restore = await tables.copyDeliveries();
  finish.open();
  await app.close();
  await restore();
  expect(await json('empty', '--yes')).toEqual({ deleted: 2 });
  expect([await server.stored(), await json('status')]).toMatchObject([[], { listeners: [] }]);
  const staging = await server.start([listener('mail')]);
  await staging.publish(new Parcel('on staging')).then(staging.drained);
  expect(calls).toEqual(['on staging']);
});

it('lets a role that may only read run the commands that read, and see that nobody works a listener', async () => {
  const [{ id }] = await withFailures();
  const { publications } = await server.start([listener('billing')], { workers: false });
  await server.sql(`CREATE ROLE reader LOGIN;
    GRANT USAGE ON SCHEMA nestjs_events TO reader;
    GRANT SELECT ON ALL TABLES IN SCHEMA nestjs_events TO reader`);
  const url = server.url.replace('postgres@', 'reader@');
  expect(await cli(['status'], { url })).toEqual({
    out: expect.stringContaining(
      'Nobody works billing: each instance that has it leaves it out of "workers".',
    ),
    err: '',
    code: 0,
  });
  for (const args of [['errors'], ['list'], ['show', id], ['failed']])
    expect(await cli(args, { url })).toEqual({ out: expect.stringContaining('billing'), err: '', code: 0 });
  expect(await cli(['cancel', id, '--yes'], { url })).toEqual({
    out: '',
    err: expect.stringMatching(/permission denied/),
    code: 1,
  });
  expect(await publications.counts()).toMatchObject({ failed: 3 });
});

it('migrates, or prints SQL that does', async () => {
  expect(await cli(['status'])).toMatchObject({ err: expect.stringMatching(/is missing.*migrate/), code: 1 });
  const whole = (await cli(['migrate', '--print'], { url: '' })).out;
  expect((await json('migrate', '--print')).sql.trim()).toBe(whole.trim());
  await server.sql(whole);
  expect((await cli(['migrate', '--print'])).out).toBe('-- The schema is up to date.\n');
  expect(await cli(['migrate', '--schema', 'other'])).toEqual({
    out: 'The schema is up to date.\n',
    err: '',
    code: 0,
  });
  for (const schema of ['nestjs_events', 'other']) {
    const { publish, drained } = await server.start(undefined, { schema, migrate: false });
    await publish(new Parcel(schema)).then(drained);
  }
  expect(calls).toEqual(['nestjs_events', 'other']);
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
    [[url], 2, 'Give one of these commands'],
    [['status', `--url=${url}`], 2, "Unknown option '--url'"],
    [['status', '--database-url', 'host=db password=hunter2'], 2, 'must begin with postgres://'],
    [['status', '--database-url', url], 1, 'refuses the login'],
  ] as const) {
    const result = await cli([...args]);
    expect(result).toEqual({ out: '', err: expect.stringContaining(message), code });
    expect(result.err).not.toContain('hunter2');
  }
});

// In this process, since a child for each would take seconds.
it('says what is wrong with a command before it opens the store', () => {
  for (const [args, message] of [
    [[], 'Give one of these commands'],
    [['status', '--yes'], 'status does not take --yes'],
    [['status', '--database-url='], '--database-url is empty'],
    [['discard', '--yes'], 'either the ids of failed deliveries or --listener'],
    [['resubmit', 'billing'], 'For a listener, use --listener'],
    [['cancel', '--yes'], 'either the ids of deliveries or a filter'],
    [['cancel', '--state', 'active'], '--state must be one of waiting, delayed, blocked, retrying, failed'],
    [['cancel', '--event', 'a', '--event', 'b'], 'takes --event once'],
    [['run-now', '--error', 'ECONNREFUSED'], '--error must be a fingerprint'],
    [['list', '--older-than', 'a week'], '--older-than must be a number of seconds'],
    [['show'], 'the id of one delivery'],
    [['pause', 'a', 'b'], 'the id of one listener'],
    ...['pause', 'resume', 'retire', 'discard', 'resubmit', 'failed'].map(
      (command) => [[command, '--listener', 'a', '--listener', 'b'], 'takes --listener once'] as const,
    ),
    [['empty', '--schema', 'copy', '--schema', 'live'], 'takes --schema once'],
    [['list', '--limit', 'all'], '--limit must be a whole number from 1 to 10000'],
    [['list', '--after', '7'], '--after must be the id of a delivery'],
  ] as const) {
    const parse = () => parseInvocation([...args], { DATABASE_URL: server.url });
    expect(parse).toThrow(UsageError);
    expect(parse).toThrow(message);
  }
});

it('hides the password of a URL, and leaves a port as it is', async () => {
  const whole = [
    'https://example.com:8443/@alice',
    'http://[::1]:80/@bo',
    'https://example.com:8443?to=a@b.example',
    'http://example.com:80\nbo@b.example',
  ];
  const hidden = {
    'https://app:hunter2@example.com:8443/@alice': 'https://app:***@example.com:8443/@alice',
    'postgres://app:hunter/2@db/x': 'postgres://app:***@db/x',
    'redis://:2024hunter@cache': 'redis://:***@cache',
    'nats://a:4222,nats://app:hunter2@b': 'nats://a:4222,nats://app:***@b',
  };
  const { publish } = await server.start([listener('a')], { workers: false });
  await publish(new Parcel([...whole, ...Object.keys(hidden)]));
  const [{ id }] = await server.stored();
  expect((await json('show', id)).event.content).toEqual([...whole, ...Object.values(hidden)]);
});

/** Resolves with the question, and with the function that agrees to it. */
async function asked(...args: string[]) {
  const child = spawn(process.execPath, [...AS_TERMINAL, main, ...args], {
    env: { ...process.env, DATABASE_URL: server.url },
  });
  const question = String(await once(child.stderr, 'data'));
  return { question, agree: () => (child.stdin.end('y\n'), text(child.stdout)) };
}

it.each([
  [['cancel', '--older-than', '5m'], 'Cancelled 3 deliveries.'],
  [['discard', '--listener', 'a', '--pending'], 'Discarded 3 deliveries.'],
  [['retire', 'a'], 'deleted 3 deliveries. It has deliveries that were not counted.'],
])('%j deletes those that it counted, although others have come to match', async (args, answer) => {
  await (await server.start([listener('a')])).app.close();
  const { publish } = await server.start([]);
  const publishThree = async () => {
    for (const number of range(3)) await publish(new Parcel(number));
    await tables.ageDeliveries('6 min');
  };
  await publishThree();
  const { question, agree } = await asked(...args);
  await publishThree();
  const later = (await server.stored()).slice(3);

  expect([question, await agree()]).toEqual([
    expect.stringContaining(' 3 '),
    expect.stringContaining(answer),
  ]);
  expect(await server.stored()).toEqual(later);
});

it('cancels the 7 that were agreed, although more have failed while the question was open', async () => {
  const providers = [listener('a', { retries: 0 }, () => fail('Down'))];
  const { publish, publications } = await server.start(providers, {}, quiet);
  const failUpTo = async (total: number, more: number) => {
    await Promise.all(range(more).map((number) => publish(new Parcel(number))));
    await until(async () => (await publications.counts()).failed === total);
    return publications.list({ limit: 1000 });
  };
  const agreed = await failUpTo(7, 7);
  const { question, agree } = await asked('cancel', '--state', 'failed');
  const all = await failUpTo(107, 100);

  expect([question, await agree()]).toEqual([
    expect.stringContaining('Delete 7 '),
    'Cancelled 7 deliveries.\n',
  ]);
  expect(await publications.list({ limit: 1000 })).toEqual(all.slice(agreed.length));
});
