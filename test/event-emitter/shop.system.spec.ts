import { mkdirSync, readFileSync, rmSync, writeFileSync } from 'node:fs';
import { resolve } from 'node:path';
import { afterAll, expect, it, jest } from '@jest/globals';
import ts from 'typescript';
import { startChild } from '../support/child.js';
import { listener } from '../support/durable.js';
import { useServer } from '../support/durable-server.js';

jest.setTimeout(120_000);
const server = useServer();
const shop = readFileSync('test/event-emitter/shop.ts', 'utf8');
const patch = readFileSync('test/event-emitter/shop.patch', 'utf8');

// Inside the package, so that the app finds it and its other imports.
const folder = resolve('test/event-emitter/dist');
afterAll(() => rmSync(folder, { recursive: true, force: true }));

function patched(source: string) {
  for (const hunk of patch.split(/^@@.*\n/m).slice(1)) {
    const before = hunk.replace(/^\+.*\n/gm, '').replace(/^./gm, '');
    expect(source).toContain(before);
    source = source.replace(before, hunk.replace(/^-.*\n/gm, '').replace(/^./gm, ''));
  }
  return source;
}

function run(source: string, task: string) {
  const compilerOptions = {
    target: ts.ScriptTarget.ES2022,
    module: ts.ModuleKind.ES2022,
    experimentalDecorators: true,
    emitDecoratorMetadata: true,
  };
  mkdirSync(folder, { recursive: true });
  writeFileSync(`${folder}/shop.js`, ts.transpileModule(source, { compilerOptions }).outputText);
  return startChild('shop-runner.js', [`${folder}/shop.js`, server.url, task]);
}

it('mails for an order that rolled back, before the patch', async () => {
  expect((await run(shop, 'sell').exited).lines).toContain('mailed declined');
});

it('after the patch, mails nothing for a rollback, and loses nothing to a kill after the commit', async () => {
  // Or the shop's own worker might claim the mail between the commit and the kill.
  const { publications } = await server.start([listener('mailer.confirm')], { workers: false });
  await publications.pause('mailer.confirm');
  const { signal, lines } = await run(patched(shop), 'sell').exited;
  expect([signal, lines]).toEqual(['SIGKILL', ['counted declined', 'The card was declined', 'counted paid']]);
  expect(await server.sql('SELECT id FROM "order"')).toEqual([{ id: 'paid' }]);

  await publications.resume('mailer.confirm');
  const restarted = run(patched(shop), 'wait');
  await restarted.printed('mailed paid');
  await server.drained();
  restarted.child.kill('SIGTERM');
  expect((await restarted.exited).lines).toEqual(['mailed paid']);
});

it('is the patch that the manual shows first', () => {
  const [, first] = /^```\w+\n(.*?)^```$/ms.exec(readFileSync('docs/migrating.md', 'utf8'))!;
  expect(first).toBe(patch);
});
