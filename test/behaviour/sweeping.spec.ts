import { randomUUID } from 'node:crypto';
import { describe, expect, it } from '@jest/globals';
import { DurablePlugin } from '../../lib/durable/durable-plugin.js';
import type { EventStore } from '../../lib/durable/store/event-store.js';
import { listener } from '../support/durable.js';
import { KINDS, useStores } from './stores.js';

const { start } = useStores();
const HOUR_MS = 3_600_000;

/** One record for each table that has an expiry. No public call can make one that is a day old. */
function recordsExpiringAt(expiresAt: number) {
  const [id, listener] = [randomUUID(), 'a'];
  const times = { publishedAt: expiresAt, deliveredAt: expiresAt };
  return {
    result: { id, listener, expiresAt, state: 'delivered', standsFor: null, value: null },
    progress: { id, listener, expiresAt, value: '{}' },
    groupRate: { listener, groupKey: id, expiresAt, starts: [] },
    idempotency: { listener, hash: id, expiresAt, delivery: null },
    question: { id, part: 0, expiresAt, deliveries: '' },
    history: { listener, id, ...times, expiresAt, attempts: 1, key: null, eventName: 'test.parcel' },
  } as const;
}

describe.each(KINDS)('%s', (kind) => {
  it('sweeps the records that have expired, and no others', async () => {
    const { app } = await start(kind, [listener('a')]);
    const { context, cluster } = await app
      .get<unknown, { open(): Promise<EventStore> }>(DurablePlugin)
      .open();
    const { records } = context.driver;
    const now = Math.round(await context.driver.now());
    const [expired, kept] = [recordsExpiringAt(now - HOUR_MS), recordsExpiringAt(now + HOUR_MS)];
    const tables = Object.keys(kept) as (keyof typeof kept)[];
    for (const table of tables) await records.put(table, [expired[table], kept[table]]);
    await cluster.sweep();
    for (const table of tables) expect((await records.read(table, {})).rows).toEqual([kept[table]]);
  });
});
