import { once } from 'node:events';
import { describe, expect, it } from '@jest/globals';
import { Injectable } from '@nestjs/common';
import { OnSchedule, Schedules } from 'nestjs-context-events/schedule';
import { parseInvocation } from '../../lib/cli/arguments.js';
import { runCommand } from '../../lib/cli/run-command.js';
import { calls, fail, gate } from '../support/app.js';
import { listener, Parcel, range, until } from '../support/durable.js';
import { SERVER, useStores } from './stores.js';

const { start, placeOf } = useStores();

/** In this process, since a child for each would take seconds. */
async function cli(...args: string[]) {
  const { connectionString, schema } = placeOf(SERVER);
  const place = schema ? ['--schema', schema] : [];
  const answer = await runCommand(parseInvocation([...args, ...place], { DATABASE_URL: connectionString })!);
  const cells = answer.text.split('\n').map((line) => line.trim().split(/ {2,}/));
  return { ...answer, json: JSON.parse(JSON.stringify(answer.json)), cells };
}

@Injectable()
class Digests {
  @OnSchedule('0 12 29 2 *', { id: 'digest' }) send() {}
}

describe(`the command line on ${SERVER}`, () => {
  it('puts trouble first and idle listeners in one line, and counts no coming tick as pending', async () => {
    const idle = range(25).map((number) => `idle-${String(number).padStart(2, '0')}`);
    const providers = [
      ...idle.map((id) => listener(id, true, () => {})),
      listener('a-later', { delaySeconds: 3600 }),
      listener('b-paused'),
      listener('z-broken', { retries: 0 }, () => fail('Declined')),
      Digests,
    ];
    const { publish, publications } = await start(SERVER, providers);
    await cli('pause', 'b-paused');
    await publish(new Parcel(1));
    await until(async () => {
      const { pending, delayed, active, failed } = await publications.counts();
      return pending === 3 && delayed === 2 && active === 0 && failed === 1;
    });

    const { cells, json } = await cli('status');
    expect(cells.map(([first]) => first)).toEqual([
      'LISTENER',
      'z-broken',
      'b-paused',
      'a-later',
      '',
      'b-paused is paused. The command "resume" lets it go on.',
      '',
      `26 idle listeners: digest, ${idle.join(', ')}`,
    ]);
    expect(json).toMatchObject({ pending: 2, delayed: 1, failed: 1 });
    expect(json.listeners).toContainEqual(
      expect.objectContaining({ listenerId: 'digest', pending: 0, comingTicks: 1 }),
    );
  });

  it('shows, pauses and resumes a queue', async () => {
    const named = (id: string, durable: any) => listener(id, durable, () => calls.push(id));
    const providers = [
      named('reset', { queue: 'mail' }),
      named('welcome', { queue: 'mail' }),
      named('other', true),
    ];
    const { publish, drained } = await start(SERVER, providers, {
      queues: { mail: { globalConcurrency: 2 } },
    });
    expect((await cli('pause', '--queue', 'mail')).json).toEqual({ queue: 'mail', paused: true });
    await publish(new Parcel(1));
    await until(() => calls.length > 0);

    const { cells, json } = await cli('status', '--queue', 'mail');
    expect(cells.at(-1)).toEqual([
      'mail',
      '2',
      '0',
      '0',
      expect.any(String),
      '2',
      '2',
      expect.stringContaining('2 at once'),
    ]);
    expect(json.listeners.map(({ listenerId }) => listenerId)).toEqual(['reset', 'welcome']);
    expect(calls).toEqual(['other']);
    for (const command of ['status', 'pause', 'resume'])
      await expect(cli(command, '--queue', 'male')).rejects.toThrow('knows no queue "male"');
    await expect(cli('pause', 'other', '--queue', 'mail')).rejects.toThrow('one listener, or --queue');

    await cli('resume', '--queue', 'mail');
    await drained();
    expect(calls.toSorted()).toEqual(['other', 'reset', 'welcome']);
  });

  it('lists the largest groups, with nothing that acts on a terminal', async () => {
    const { publish } = await start(SERVER, [listener('sync', { group: { key: ({ content }) => content } })]);
    await cli('pause', 'sync');
    for (const tenant of ['small', 'Müller', 'Müller', '\u001b[2J', 'Müller', '\u001b[2J'])
      await publish(new Parcel(tenant));
    expect((await cli('groups', 'sync', '--limit', '2')).cells).toEqual([
      ['GROUP', 'DELIVERIES'],
      ['Müller', '3'],
      ['\\u001b[2J', '2'],
    ]);
  });

  it('lists the schedule of each key', async () => {
    const { app, publications } = await start(SERVER, [Digests]);
    await app
      .get(Schedules)
      .set({ listenerId: 'digest', key: 'acme', expression: '0 3 29 2 *', timeZone: 'Asia/Tokyo' });
    await until(async () => (await publications.list({ listenerId: 'digest' })).length === 2);
    const anId = expect.stringMatching(/^[\da-f-]{36}$/);
    expect((await cli('schedules')).cells.slice(1)).toEqual([
      ['digest', 'acme', '0 3 29 2 *', 'Asia/Tokyo', expect.stringContaining('-02-28T18:00:00'), anId],
      ['digest', '-', '0 12 29 2 *', 'UTC', expect.stringContaining('-02-29T12:00:00'), anId],
    ]);
    expect((await cli('schedules', '--key', 'acme')).json).toMatchObject([{ key: 'acme' }]);
  });

  it('shows progress and a result, and aborts an active delivery', async () => {
    const mayEnd = gate();
    const handle = async ({ content }, delivery) => {
      await publications.setProgress(delivery, { rows: 40 });
      await (content === 'stuck' ? once(delivery.signal, 'abort') : mayEnd.passed);
      calls.push(content);
      return { file: 'report.csv' };
    };
    const { publications } = await start(SERVER, [listener('export', { concurrency: 2 }, handle)]);
    const [done, stuck] = [
      await publications.submit(new Parcel('done')),
      await publications.submit(new Parcel('stuck')),
    ];
    await until(async () => (await cli('show', stuck)).json.progress);
    expect((await cli('show', stuck)).text).toMatch(/State +active[^]*Progress +\{\s+"rows": 40/);

    expect(await cli('abort', stuck, '--yes')).toMatchObject({ json: { aborted: true }, hasFailed: false });
    await expect(publications.waitFor(stuck)).rejects.toThrow('cancelled');
    expect(calls).toEqual(['stuck']);
    expect((await cli('show', stuck)).json).toMatchObject({ state: 'cancelled' });

    mayEnd.open();
    await publications.waitFor(done);
    expect((await cli('show', done)).text).toMatch(/State +delivered[^]*Result +\{\s+"file": "report.csv"/);
    expect(await cli('abort', done, '--yes')).toMatchObject({ json: { aborted: false }, hasFailed: true });
  });
});
