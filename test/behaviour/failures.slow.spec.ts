import { describe, expect, it } from '@jest/globals';
import { NamedEvent, OnApplicationEvent } from 'nestjs-context-events';
import { DeliveryFailed } from 'nestjs-context-events/durable';
import { calls, fail } from '../support/app.js';
import { startChild } from '../support/child.js';
import { listener, Parcel, until } from '../support/durable.js';
import { KINDS, LASTING_KINDS, SERVER, useStores } from './stores.js';

const { placeOf, start } = useStores();
const notices = calls as DeliveryFailed[];
const once = { retries: 0 };
const broken = (durable: object = once) => listener('a', durable, () => fail('down'));

function alerts(options: object = { id: 'alerts', durable: true }, handle: any = (it) => calls.push(it)) {
  class Alerts {
    @OnApplicationEvent(DeliveryFailed, options) hear(failed: DeliveryFailed) {
      return handle(failed);
    }
  }
  return Alerts;
}

describe.each(KINDS)('DeliveryFailed, %s,', (kind) => {
  it('is published each time that a delivery enters the failed list, and not for a retry', async () => {
    const providers = [broken({ retries: 2, retryDelaySeconds: 0 }), alerts(), alerts({})];
    const { publish, settled, publications } = await start(kind, providers);
    await publish(new Parcel({ at: new Date(0) }));
    await settled();
    const [{ id }] = await publications.failed();
    const event = { content: { at: new Date(0) } };
    const notice = { listenerId: 'a', deliveryId: id, event, attempts: 3, message: 'down' };
    expect(notices).toMatchObject([notice, notice]);
    expect(notices.every((it) => it instanceof DeliveryFailed && it.event instanceof Parcel)).toBe(true);

    await publications.runNow(id);
    await settled();
    expect(notices.map(({ attempts }) => attempts)).toEqual([3, 3, 4, 4]);
  });

  it('is published after a timeout, and when retryIf gives up', async () => {
    const handle = ({ content }, { signal }) =>
      content === 'hang' ? new Promise((end) => (signal.onabort = end)) : fail('declined');
    const providers = [
      listener(
        'a',
        { retries: 0, timeoutSeconds: 1 },
        (event, delivery) => event.content === 'hang' && handle(event, delivery),
      ),
      listener(
        'b',
        { retryIf: () => false },
        (event, delivery) => event.content !== 'hang' && handle(event, delivery),
      ),
    ];
    const { publish } = await start(kind, [...providers, alerts()]);
    for (const content of ['decline', 'hang']) await publish(new Parcel(content));
    await until(() => notices.length === 2);
    expect(
      notices.map(({ listenerId, attempts, message }) => [listenerId, attempts, message]).sort(),
    ).toEqual([
      ['a', 1, 'The attempt took over 1 s, which is timeoutSeconds.'],
      ['b', 1, 'declined'],
    ]);
  });

  it('publishes no other when its own delivery fails', async () => {
    const failing = alerts({ id: 'alerts', durable: once }, () => fail('no pager'));
    const { publish, settled, publications } = await start(kind, [broken(), failing, alerts({})]);
    await publish(new Parcel(1));
    await settled();
    expect(notices).toMatchObject([{ listenerId: 'a' }]);
    expect((await publications.failed()).map(({ listenerId }) => listenerId)).toEqual(['a', 'alerts']);
  });

  it('is recorded, and reaches the others, whatever one of its listeners or their options throw', async () => {
    const providers = [
      alerts({ order: 1 }, () => fail('in line')),
      alerts({ id: 'keyed', durable: { ...once, key: () => fail('no key') } }, () => {}),
      alerts({ id: 'filtered', durable: once, condition: () => fail('no filter') }, () => {}),
      alerts({ id: 'other', durable: true, condition: ({ listenerId }) => listenerId === 'other' }),
    ];
    const { publish, settled, publications, failures } = await start(kind, [
      broken(),
      ...providers,
      alerts(),
    ]);
    await publish(new Parcel(1));
    await settled();
    expect(notices).toMatchObject([{ listenerId: 'a' }]);
    const failed = await publications.failed();
    expect(failed.map(({ listenerId }) => listenerId).sort()).toEqual(['a', 'filtered', 'keyed']);
    expect(failures.map(({ message }) => message)).toContain('in line');
  });

  it('has the payload of a named event, and goes without an event that leaves it no room', async () => {
    class Named {
      @OnApplicationEvent('page.saved', { id: 'a', durable: once }) hear() {
        fail('down');
      }
    }
    const { publisher, settled } = await start(kind, [Named, alerts()], { maxEventBytes: 1000 });
    for (const text of ['short', 'x'.repeat(850)]) {
      await publisher.publishEvent(new NamedEvent('page.saved', { text }));
      await settled();
    }
    expect(notices.map(({ event }) => event)).toEqual([{ text: 'short' }, undefined]);
  });

  it('has a message with any text in it', async () => {
    const message = "'; -- \0 \ud800";
    const { publish, settled, publications } = await start(kind, [
      listener('a', once, () => fail(message)),
      alerts(),
    ]);
    await publish(new Parcel(message));
    await settled();
    expect(notices).toMatchObject([{ message, event: { content: message } }]);
    expect(await publications.failed()).toHaveLength(1);
  });
});

describe('DeliveryFailed', () => {
  it('reaches a durable listener on an instance that is not running', async () => {
    await (await start(SERVER, [alerts()])).app.close();
    const { publish, settled, app } = await start(SERVER, [broken()]);
    await publish(new Parcel(1));
    await settled();
    await app.close();
    await start(SERVER, [alerts()]);
    await until(() => notices.length > 0);
    expect(notices).toMatchObject([{ listenerId: 'a', event: { content: 1 } }]);
  });
});

describe('an import with no retries that is killed half-way', () => {
  const message = 'The process ended during this attempt.';

  async function kill(store: object) {
    const { exited } = startChild('killed-import.js', [JSON.stringify(store)]);
    expect(await exited).toMatchObject({ signal: 'SIGKILL' });
  }

  it.each(LASTING_KINDS)('is told to the error handler and as DeliveryFailed, %s', async (kind) => {
    const store = placeOf(kind);
    await kill(store);
    const { failures, publications, settled } = await start(kind, [listener('a', once), alerts()], store);
    await settled();
    const [{ id, error }] = await publications.failed();
    expect(error).toBe(message);
    expect(failures).toEqual([{ listenerId: 'a', message, id, attempt: 1, final: true }]);
    expect(notices).toMatchObject([{ deliveryId: id, event: { content: 'import' }, attempts: 1, message }]);
  });

  it('runs again with one retry that retryIf refuses, where an error ends it', async () => {
    await kill({ ...placeOf(SERVER), defaults: { retries: 1 } });
    const handle = ({ content }, { attempt }) =>
      calls.push(`${content} ${attempt}`) && content === 'bad' && fail('down');
    const { publish, settled } = await start(SERVER, [
      listener('a', { retries: 1, retryIf: () => false }, handle),
    ]);
    await settled();
    await publish(new Parcel('bad')).then(settled);
    expect(calls).toEqual(['import 2', 'bad 1']);
  });

  it('is told once, by one of the instances that are left, though they lack the listener', async () => {
    const left = [await start(SERVER, [alerts()]), await start(SERVER, [alerts()])];
    await kill(placeOf(SERVER));
    await left[0].drained();
    expect(left.flatMap(({ failures }) => failures)).toMatchObject([{ listenerId: 'a', message }]);
    expect(notices).toMatchObject([{ listenerId: 'a', event: { content: 'import' }, message }]);
  });
});
