// The cases of the upgrade that run on both stores.
import { expect } from '@jest/globals';
import {
  byKey,
  byNumber,
  FORMAT_1,
  OWN_TABLES,
  numbers,
  orders,
  type Releases,
  troubleOf,
} from '../support/deploy.js';
import { until } from '../support/durable.js';
import { statesIn, type Store } from '../support/old-store.js';

interface Setting {
  readonly releases: Releases;
  readonly commit: string;
  readonly store: Store;
  /** In place of the wait until the claims of the killed instance lapse. */
  readonly expireClaims?: () => Promise<unknown>;
}

export async function expectEveryStateDelivered({ releases, commit, store, expireClaims }: Setting) {
  const { start, began, gets, got, notes } = releases;
  const hasOutbox = commit !== FORMAT_1;
  const listeners = [
    { id: 'plain', concurrency: 1, retryDelaySeconds: 0 },
    { id: 'keyed', keyed: true, concurrency: 1, retryDelaySeconds: 0 },
    { id: 'failed', keyed: true, retries: 0 },
    { id: 'retrying', keyed: true, retryDelaySeconds: 3600 },
    { id: 'odd é/id', keyed: true, retries: 0 },
    ...(hasOutbox ? [{ id: 'delayed', delaySeconds: 3600 }] : []),
  ];
  // The last instance of the old release lacks this one, so its events stay in the outbox with no key.
  const absent = hasOutbox ? [{ id: 'absent', keyed: true }] : [];
  const trouble = [{ holds: [1] }, { holds: [1] }, { fails: [1] }, { fails: [1] }, { fails: [0, 1] }];
  if (hasOutbox) await (await start('old', commit, store, absent)).stop();
  const troubled = listeners.map((listener, index) => ({ ...listener, ...trouble[index] }));
  const old = await start('old', commit, store, troubled);
  await old.publish(orders(0, 2));
  for (const id of ['plain', 'keyed']) await began(id, 1);
  await old.publish(orders(2, 7));
  for (const id of ['failed', 'retrying']) await gets(id, 5);
  await until(async () => {
    const { active, failed, listeners } = await old.call('counts');
    const retrying = listeners.find(({ listenerId }) => listenerId === 'retrying');
    return active === 2 && failed === 3 && retrying.active === 0;
  });
  const failed = await old.call('failed');
  if (hasOutbox && 'connectionString' in store) {
    // On a server, a worker's poll could move the last one from the outbox before the kill.
    await old.stop('SIGKILL');
    const web = await start('old', commit, { ...store, workers: false }, listeners);
    await web.publishAndDie(orders(9, 1));
  } else {
    await old.publishAndDie(orders(9, 1));
  }
  const inJobs = [
    ...['plain active', 'keyed active', 'failed failed', 'failed created', 'retrying retry'],
    ...(hasOutbox ? ['delayed created', 'keyed outbox', 'absent unplanned'] : ['keyed created']),
  ];
  const inDeliveries = [
    'plain active',
    'keyed active',
    'failed failed',
    'failed blocked',
    'retrying delayed',
    'delayed delayed',
    'keyed incoming',
    'absent incoming',
  ];
  expect(await statesIn(store, commit)).toEqual(
    expect.arrayContaining(OWN_TABLES.includes(commit) ? inDeliveries : inJobs),
  );

  const next = await start('new', undefined, store, [...listeners, ...absent]);
  await expireClaims?.();
  const all = orders(0, 12);
  await next.publish(all.slice(10));
  for (const id of ['plain', 'keyed']) await gets(id, 12);
  for (const id of ['failed', 'retrying']) await gets(id, 6);
  const inOrder = (list: { id: string }[]) => list.sort((a, b) => a.id.localeCompare(b.id));
  expect(inOrder(await next.call('failed'))).toEqual(inOrder(failed));
  expect(await next.call('list', { state: 'retrying' })).toMatchObject([
    { listenerId: 'retrying', eventName: 'order.placed', attempts: 1, error: 'Order 1 fails on old.' },
  ]);
  for (const id of ['failed', 'retrying']) expect(numbers(got(id))).toEqual([0, 2, 4, 6, 8, 10]);
  expect([got('delayed'), got('odd é/id')]).toEqual([[], []]);

  const groups = await next.call('errorGroups');
  expect(groups.map(({ count }) => count)).toEqual([2, 1, 1]);
  for (const { fingerprint, count } of groups)
    expect(await next.call('runNow', { error: fingerprint })).toBe(count);
  if (hasOutbox) await until(async () => (await next.call('runNow', { listenerId: 'delayed' })) > 0);
  for (const { id, keyed } of [...listeners, ...absent] as { id: string; keyed?: boolean }[]) {
    await gets(id, 12);
    const sorted = keyed ? byKey : byNumber;
    expect({ [id]: sorted(got(id)) }).toEqual({ [id]: sorted(all) });
  }
  for (const id of ['plain', 'keyed', 'failed', 'retrying']) {
    const again = notes(id, 'ended').filter(({ attempt }) => attempt > 1);
    expect(again).toMatchObject([{ listener: id, attempt: 2, order: { number: 1 } }]);
  }
  await next.stop();
  expect(troubleOf(next).filter((line) => !line.includes('The process ended'))).toEqual([]);
}

export async function expectOperatorsViewKept({ releases, commit, store }: Setting) {
  const { start, gets, got, notes } = releases;
  const listeners = [
    { id: 'paused', keyed: true },
    { id: 'erring', retries: 2, retryDelaySeconds: 0 },
    { id: 'postponed', keyed: true },
    { id: 'debounced', debounceSeconds: 3600 },
    { id: 'limited', rateLimit: { limit: 2, perSeconds: 3600 } },
    { id: 'named', on: 'user.*', keyed: true, retries: 0 },
  ];
  const trouble = [{}, { fails: [0, 1, 2] }, { postpones: [0] }, {}, {}, { fails: [100] }];
  const troubled = listeners.map((listener, index) => ({ ...listener, ...trouble[index] }));
  const old = await start('old', commit, store, troubled);
  await old.call('pause', 'paused');
  await old.publish(orders(0, 4), { idempotent: true });
  await old.publish(orders(100, 2, 1), { as: 'user.joined' });
  await until(async () => {
    const { pending, active, failed, blocked } = await old.call('counts');
    return pending === 11 && active === 0 && failed === 4 && blocked === 4;
  });
  async function viewOf({ call }: typeof old) {
    const listed = await call('list');
    const details: unknown[] = [];
    for (const { id } of listed) details.push(await call('get', id));
    const { pending, failed, retrying, delayed, blocked, listeners } = await call('counts');
    const paused = listeners.filter((each) => each.paused).map(({ listenerId }) => listenerId);
    const groups = await call('errorGroups');
    return { listed, details, groups, paused, counts: { pending, failed, retrying, delayed, blocked } };
  }
  const before = await viewOf(old);
  expect(before.details).toContainEqual(
    expect.objectContaining({ errors: [1, 2, 3].map((attempt) => expect.objectContaining({ attempt })) }),
  );
  await old.stop();

  const next = await start('new', undefined, store, listeners);
  expect(await viewOf(next)).toEqual(before);
  const [erring, named] = before.groups;
  expect(await next.call('list', { error: erring.fingerprint })).toHaveLength(3);
  expect(await next.call('cancel', { error: erring.fingerprint })).toBe(3);
  expect(await next.call('runNow', { error: named.fingerprint })).toBe(1);
  await gets('named', 2);
  expect(got('named')).toEqual(orders(100, 2, 1));

  // Only the last is no repeat. It replaces the debounced delivery of its key.
  await next.publish(orders(0, 5), { idempotent: true });
  await gets('erring', 2);
  await until(async () => (await next.call('list', { listenerId: 'debounced' })).length === 2);
  expect([notes('paused'), got('limited').length]).toEqual([[], 2]);
  await next.call('resume', 'paused');
  for (const listenerId of ['postponed', 'debounced']) await next.call('runNow', { listenerId });
  for (const id of ['paused', 'postponed']) await gets(id, 5);
  await gets('debounced', 2);
  await next.stop();
  for (const id of ['paused', 'postponed']) expect(byKey(got(id))).toEqual(byKey(orders(0, 5)));
  for (const id of ['erring', 'debounced']) expect(byNumber(got(id))).toEqual(orders(3, 2));
  expect(troubleOf(next)).toEqual([]);
}
