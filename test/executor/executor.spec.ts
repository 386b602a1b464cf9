import { AsyncLocalStorage } from 'node:async_hooks';
import { expect, it } from '@jest/globals';
import { ContextStoppedEvent } from 'nestjs-context-events';
import { boot, calls, errors, fail, gate, Ping, turn } from '../support/app.js';

it('lets the publisher go on first, and then starts async listeners in order', async () => {
  const { multicaster, publish } = await boot();
  multicaster.on(Ping, () => calls.push('mail'), { async: true, order: 1 });
  multicaster.on(Ping, () => calls.push('coupon'), { async: true, order: 0 });
  multicaster.on(Ping, async () => calls.push('in line'));
  await publish(new Ping());
  calls.push('publisher');
  await multicaster.whenIdle();
  expect(calls).toEqual(['in line', 'publisher', 'coupon', 'mail']);
});

it('makes async the default with async: true, except for built-in events', async () => {
  const { multicaster, publish, context } = await boot({ options: { async: true } });
  multicaster.on([Ping, ContextStoppedEvent], (event) => calls.push(event.constructor.name));
  multicaster.on(Ping, () => calls.push('in line'), { async: false });
  await publish(new Ping());
  await context.stop();
  await multicaster.whenIdle();
  expect(calls).toEqual(['in line', 'ContextStoppedEvent', 'Ping']);
});

it('runs no more than concurrency at once, each in the context of its publisher', async () => {
  const request = new AsyncLocalStorage<number>();
  const { multicaster, publish } = await boot({ options: { executor: { concurrency: 2 } } });
  let running = 0;
  let most = 0;
  const listener = async ({ value }: Ping) => {
    most = Math.max(most, ++running);
    await turn();
    calls.push([value, request.getStore()]);
    running--;
  };
  multicaster.on(Ping, listener, { async: true });
  const ids = [1, 2, 3, 4, 5, 6];
  for (const id of ids) await request.run(id, () => publish(new Ping(id)));
  await multicaster.whenIdle();
  expect(most).toBe(2);
  expect(calls).toEqual(ids.map((id) => [id, id]));
});

it('slows the publisher down when the queue is full, drops nothing and still keeps errors from it', async () => {
  const { multicaster, publish } = await boot({
    options: { executor: { concurrency: 1, queueCapacity: 1 } },
  });
  const release = gate();
  const listener = async ({ value }: Ping) => {
    await release.passed;
    calls.push(value);
    if (value === 3) fail('third');
  };
  multicaster.on(Ping, listener, { async: true });
  await publish(new Ping(1));
  await publish(new Ping(2));
  const third = publish(new Ping(3));
  expect(await Promise.race([third, turn().then(() => 'waiting')])).toBe('waiting');
  release.open();
  await third;
  await multicaster.whenIdle();
  expect(calls.sort()).toEqual([1, 2, 3]);
  expect(errors).toEqual([expect.stringContaining('listener failed on Ping: third')]);
});

it('uses a custom executor, in the context of the publisher', async () => {
  const request = new AsyncLocalStorage<string>();
  const tasks: (() => Promise<void>)[] = [];
  const { multicaster, publish } = await boot({
    options: { executor: { execute: (task) => tasks.push(task) } },
  });
  multicaster.on(Ping, () => fail(request.getStore()), { async: true });
  await request.run('mine', () => publish(new Ping()));
  expect(errors).toEqual([]);
  await tasks[0]();
  expect(errors).toEqual([expect.stringContaining('mine')]);
});

it.each<[string, any, string[]]>([
  ['throws', () => fail('full'), ['listener', 'publisher']],
  ['runs the task and throws', (task) => (void task(), fail('full')), ['listener', 'publisher']],
  ['rejects', async () => fail('full'), ['publisher', 'listener']],
  ['runs the task at once', (task) => void task(), ['publisher', 'listener']],
])('runs the listener once if a custom executor %s', async (_, execute, expected) => {
  const { multicaster, publisher } = await boot({ options: { executor: { execute } } });
  multicaster.on(Ping, () => calls.push('listener'), { async: true });
  publisher.publishAndForget(new Ping());
  calls.push('publisher');
  await turn();
  expect(calls).toEqual(expected);
});

it('gives a background error to the handler, and logs both if that fails', async () => {
  const errorHandler = async (error, { listenerId }) => {
    calls.push(`${listenerId} ${error.message}`);
    fail('handler broke');
  };
  const { multicaster, publish } = await boot({ options: { errorHandler } });
  multicaster.on(Ping, async () => fail('broke'), { async: true, id: 'mail' });
  await publish(new Ping());
  await multicaster.whenIdle();
  expect(calls).toEqual(['mail broke']);
  expect(errors).toEqual([
    expect.stringContaining('handler broke'),
    expect.stringContaining('mail failed on Ping'),
  ]);
});
