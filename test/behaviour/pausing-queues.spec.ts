import { describe, expect, it } from '@jest/globals';
import { calls } from '../support/app.js';
import { listener, Parcel, until } from '../support/durable.js';
import { KINDS, useStores } from './stores.js';

const { start } = useStores();

describe.each(KINDS)('%s', (kind) => {
  it('pauses and resumes all the listeners of a queue, and no other', async () => {
    const named = (id: string, queue: string) => listener(id, { queue }, () => calls.push(id));
    const providers = [named('reset', 'mail'), named('welcome', 'mail'), named('text', 'sms')];
    const { publish, publications, drained } = await start(kind, providers, {
      queues: { mail: {}, sms: {} },
    });
    const paused = async () =>
      (await publications.counts()).listeners.filter((each) => each.paused).map((each) => each.listenerId);

    await expect(publications.pause({ queue: 'Mail' })).rejects.toThrow('no listener in the queue "Mail"');
    for (const wrong of [{}, { queue: undefined }, { queue: 'mail', listenerId: 'text' }, ['reset']])
      await expect(publications.pause(wrong as any)).rejects.toThrow(/^pause\(\): /);
    expect(await paused()).toEqual([]);

    await publications.pause({ queue: 'mail' });
    await publish(new Parcel(1));
    await until(() => calls.length > 0);
    expect([await paused(), calls]).toEqual([['reset', 'welcome'], ['text']]);

    await publications.resume({ queue: 'mail' });
    await drained();
    expect([await paused(), calls.toSorted()]).toEqual([[], ['reset', 'text', 'welcome']]);
  });
});
