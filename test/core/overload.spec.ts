import { readFile } from 'node:fs/promises';
import { setTimeout as sleep } from 'node:timers/promises';
import { expect, it, jest } from '@jest/globals';
import { ContextClosedEvent } from 'nestjs-context-events';
import { boot, calls, compile, errors, expectErrors, gate, Ping, Pong, turn } from '../support/app.js';

it('shows the cycle, and allows exactly maxDepth', async () => {
  const { multicaster, publish } = await boot({ options: { maxDepth: 9 } });
  multicaster.on(Ping, ({ value }) => (calls.push(value), new Pong(value + 1)), { id: 'serve' });
  multicaster.on(Pong, ({ value }) => (calls.push(value), publish(new Ping(value + 1))), { id: 'return' });
  await expect(publish(new Ping(1))).rejects.toThrow('The cycle: return on Pong → serve on Ping → Pong.');
  expect(calls).toHaveLength(9);
});

it('ends a forking cycle whose errors a handler swallows', async () => {
  const errorHandler = jest.fn(() => {});
  const { multicaster, publish } = await boot({ options: { errorHandler } });
  for (const id of ['a', 'b']) multicaster.on(Ping, () => new Ping(), { id });
  await publish(new Ping());
  expect(errorHandler).toHaveBeenCalledWith(expect.any(RangeError), expect.anything());
  multicaster.removeAllListeners();
  await expect(publish(new Ping())).resolves.toBeUndefined();
});

it('counts events, not listeners, and accepts again as soon as there is room', async () => {
  const { multicaster, publish } = await boot({ options: { maxPendingEvents: 2 } });
  const gates = [gate(), gate()];
  for (const id of ['a', 'b']) multicaster.on(Ping, ({ value }) => gates[value].passed, { id });
  const deliveries = [publish(new Ping(0)), publish(new Ping(1))];
  await expect(publish(new Pong())).rejects.toThrow(/2 events are in delivery.*a on Ping/);
  gates[0].open();
  await deliveries[0];
  await expect(publish(new Pong())).resolves.toBeUndefined();
  gates[1].open();
});

it('limits the held events, but never refuses Closed', async () => {
  const { app, multicaster, publish } = await compile({
    options: { maxPendingEvents: 1, shutdownTimeoutMs: 0 },
  });
  multicaster.on(Ping, () => gate().passed);
  multicaster.on(ContextClosedEvent, () => calls.push('Closed'));
  await publish(new Pong());
  await expect(publish(new Pong())).rejects.toThrow(/1 events are held/);
  await app.init();
  void publish(new Ping());
  await app.close();
  expect(calls).toEqual(['Closed']);
});

it.each([
  ['the pool', undefined],
  ['an executor that runs tasks at once', { execute: (task) => void task() }],
])('leaves room for timers, I/O and shutdown in a cycle of async listeners on %s', async (_, executor) => {
  const { app, multicaster, publisher } = await boot({ options: { executor } });
  let rounds = 0;
  const again = () => Promise.resolve(rounds++).then(() => publisher.publishAndForget(new Ping()));
  multicaster.on(Ping, again, { async: true });
  publisher.publishAndForget(new Ping());
  while (rounds < 10) await Promise.all([sleep(1), readFile('package.json')]);
  await app.close();
  await multicaster.whenIdle();
  await sleep(1);
  expect(errors).toEqual([expect.stringContaining('the app has closed')]);
});

it('says how many events really are in delivery while a class is cut off', async () => {
  const { multicaster, publish } = await boot({ options: { maxPendingEvents: 10 } });
  const [quick, slow] = [gate(), gate()];
  multicaster.on(Ping, ({ value }) => (value === 0 ? slow : quick).passed);
  const [last, ...others] = Array.from({ length: 10 }, (_, value) => publish(new Ping(value)));
  await Promise.allSettled(Array.from({ length: 100 }, () => publish(new Ping())));
  quick.open();
  await Promise.all(others);
  await expect(publish(new Ping())).rejects.toThrow(
    /^Cannot publish Ping: 1 event is in delivery, but every further/,
  );
  slow.open();
  await last;
});

it('accounts in the log for every refusal of a flood', async () => {
  const { multicaster, publisher } = await boot({ options: { maxPendingEvents: 10 } });
  expectErrors(/Cannot publish Ping: 10 events are in delivery/);
  multicaster.on(Ping, () => turn().then(() => calls.push('heard')));
  for (let count = 0; count < 1000; count++) publisher.publishAndForget(new Ping());
  await multicaster.whenIdle().then(turn);
  expect([calls.length, errors.length]).toEqual([10, 101]);
  expect(errors.at(-1)).toContain('890 more Ping failed alike');
});

it('does not spin when the error handler publishes, and is refused in turn', async () => {
  const errorHandler = () => Promise.resolve().then(() => publisher.publishAndForget(new Pong()));
  const { app, multicaster, publisher } = await boot({ options: { maxPendingEvents: 1, errorHandler } });
  const heard = gate();
  multicaster.on(Ping, turn);
  multicaster.on(Pong, () => heard.open());
  publisher.publishAndForget(new Ping());
  publisher.publishAndForget(new Ping());
  await heard.passed;
  await app.close();
  publisher.publishAndForget(new Ping());
  await turn().then(turn);
  expect(errors).toEqual([expect.stringContaining('the app has closed')]);
});
