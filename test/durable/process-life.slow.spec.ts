// Whole processes that start early, end by themselves, stand still or are short of memory.
import { describe, expect, it } from '@jest/globals';
import { startChild } from '../support/child.js';
import { placed, startInstance } from '../support/cluster.js';
import { useDatabase } from '../support/durable-server.js';
import { TIME_SCALE, until } from '../support/durable.js';
import { useEmbedded } from '../support/embedded.js';

const server = useDatabase();
const embedded = useEmbedded();
const storeOf = (kind: string) => (kind === 'embedded' ? embedded() : { connectionString: server.url });

it('a process waits for an embedded store whose holder is closing, as under nest start --watch', async () => {
  const store = embedded();
  const old = await startInstance({ store, listeners: [{ id: 'a', hangsOn: 1 }] });
  await old.publish(placed(1));
  await old.printed('hanging');
  old.child.kill('SIGTERM');
  const settings = { store, listeners: [{ id: 'a' }], timeScale: 0.5 };
  const next = startChild('cluster-instance.js', [JSON.stringify(settings)]);
  await next.printed('which is closing');
  await old.stop('SIGKILL');
  await next.printed('got a Placed 1');
  next.child.kill('SIGTERM');
  await next.exited;
});

describe.each(['embedded', 'PostgreSQL'])('a script that never calls close(), %s,', (kind) => {
  it('exits if it has workers: false, and a worker stays up for what it has published', async () => {
    const settings = { store: storeOf(kind), listeners: [{ id: 'a', delaySeconds: 1 }] };
    const withoutWorkers = { ...settings, store: { ...settings.store, workers: false } };
    const script = startChild('cluster-instance.js', [JSON.stringify(withoutWorkers)]);
    script.child.stdin.end(`${JSON.stringify({ publish: placed(1) })}\n`);
    expect(await script.exited).toMatchObject({ code: 0, lines: ['up', 'done 1'] });

    const worker = await startInstance(settings);
    await worker.publish(placed(2));
    worker.child.stdin.end();
    for (const number of [1, 2]) await worker.printed(`got a Placed ${number}`);
    expect(await worker.stop()).toMatchObject({ signal: 'SIGTERM' });
  });
});

it('on two instances, a listener that blocks the event loop for longer than a claim lasts runs at most twice', async () => {
  const settings = {
    store: { connectionString: server.url },
    timeScale: TIME_SCALE,
    listeners: [{ id: 'a', computesMs: 35_000 * TIME_SCALE, retryDelaySeconds: 0 }],
  };
  const instances = await Promise.all([startInstance(settings), startInstance(settings)]);
  instances[0].child.stdin.write(`${JSON.stringify({ publish: placed(1) })}\n`);
  const runs = () => instances.flatMap(({ got }) => got('a')).length;
  await until(runs);
  await until(async () => runs() > 2 || (await server.stored()).length === 0);
  expect(runs()).toBeLessThanOrEqual(2);
});

it.each(['memory', 'embedded', 'PostgreSQL'])(
  'the bytes in hand are bounded, and large events hold up no small ones: %s',
  async (kind) => {
    const store = kind === 'memory' ? kind : JSON.stringify({ ...storeOf(kind), queryTimeoutSeconds: 60 });
    const { code, output, lines } = await startChild('large-events.js', [store], ['--max-old-space-size=512'])
      .exited;
    expect({ code, output }).toMatchObject({ code: 0 });
    const { most, delivered } = JSON.parse(lines.at(-1)!);
    expect(delivered).toBe(320);
    // Twice a thirty-second of the heap, and one for each listener.
    expect(most).toBeLessThanOrEqual(50);
  },
);
