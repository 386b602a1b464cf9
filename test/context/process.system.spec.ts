import { expect, it } from '@jest/globals';
import { startChild } from '../support/child.js';

it('names the held events in a warning if the process ends with no init()', async () => {
  const { output, code } = await startChild('never-initialised.js').exited;
  expect(output).toMatch(/Events are held \(Forgotten\).*Call init\(\)/);
  expect(code).toBe(0);
});

it.each(['before', 'after'])('finishes async listeners on SIGTERM, hooks enabled %s listen', async (when) => {
  const { child, printed, exited } = startChild('sigterm.js', [when]);
  await printed('ready');
  child.kill('SIGTERM');
  const { lines, signal } = await exited;
  const finished = [1, 2, 3, 4].map((job) => `finished ${job}`);
  expect(lines).toEqual([
    'ready',
    'ContextStoppedEvent SIGTERM',
    ...finished,
    'destroyed',
    'ContextClosedEvent SIGTERM',
  ]);
  expect(signal).toBe('SIGTERM');
});

it('leaves signals alone in an app with no shutdown hooks', async () => {
  const { child, printed, exited } = startChild('sigterm.js', ['never']);
  await printed('ready');
  child.kill('SIGTERM');
  expect(await exited).toMatchObject({ lines: ['ready'], signal: 'SIGTERM' });
});
