import { inspect } from 'node:util';
import { expect, it } from '@jest/globals';
import { calls } from '../support/app.js';
import { startChild } from '../support/child.js';
import { useDatabase } from '../support/durable-server.js';
import { Parcel } from '../support/durable.js';

const server = useDatabase();

it('refuses a million rows or 200 MB in a heap of 512 MB, and the app goes on', async () => {
  const { code, lines } = await startChild('huge-events.js', [server.url], ['--max-old-space-size=512'])
    .exited;
  const refusal =
    'RangeError: Cannot store NamedEvent("import.done"): it takes too many bytes, mostly in "payload", and ' +
    'maxEventBytes is 1048576. Store a reference in that field, or raise maxEventBytes.';
  expect(lines).toEqual([
    ...['rows', 'zeros', 'buffer', 'view', 'text'].map((name) => `${name}: ${refusal}`),
    'delivered a small one',
  ]);
  expect(code).toBe(0);
});

it('stores a Prisma row with the fields that $extends({ result }) computes', async () => {
  await server.sql(
    `CREATE TABLE "Person" (id int PRIMARY KEY, name text); INSERT INTO "Person" VALUES (1, 'Ada')`,
  );
  const { source } = await server.connect('Prisma');
  const greeting = { needs: { name: true }, compute: ({ name }) => `Dear ${name}` };
  const rows = await source.$extends({ result: { person: { greeting } } }).person.findMany();
  expect(Object.getOwnPropertySymbols(rows[0])).toEqual([inspect.custom]);

  const { publish, drained } = await server.start();
  await publish(new Parcel(rows));
  await drained();
  expect(calls).toStrictEqual([[{ id: 1, name: 'Ada', greeting: 'Dear Ada' }]]);
});

it('refuses a field under another symbol, also beside the one for printing', async () => {
  const { publish } = await server.start();
  const row = { [inspect.custom]: () => 'a row', [Symbol('tenant')]: 'acme' };
  await expect(publish(new Parcel(row))).rejects.toThrow('its field "Symbol(tenant)" would be lost');
});
