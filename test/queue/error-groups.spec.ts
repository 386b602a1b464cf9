import { describe, expect, it } from '@jest/globals';
import { withInMemoryStore, recordEvents } from 'nestjs-context-events/testing';
import { bootDurable, listener, Parcel } from '../support/durable.js';
import { freePort } from '../support/postgres.js';

const errorWith = (message: string, fields: object) => Object.assign(new Error(message), fields);

/** Fails one delivery with each. A text is the message of an `Error`. */
async function failWith(thrown: unknown[]) {
  const handle = ({ content }) => {
    throw typeof thrown[content] === 'string' ? new Error(thrown[content]) : thrown[content];
  };
  const { app, publish, publications } = await bootDurable(
    {},
    {
      providers: [listener('a', { retries: 0 }, handle)],
      override: withInMemoryStore,
      options: { errorHandler: () => {} },
    },
  );
  for (const index of thrown.keys()) await publish(new Parcel(index));
  await recordEvents(app).settled({ timeoutMs: 60_000, allowFailures: true });
  return { groups: await publications.errorGroups(), failed: await publications.failed() };
}

describe('error groups', () => {
  it.each<[string, unknown[]]>([
    ['numbers', ['Order 7 costs 1.50', 'Order 404 costs 25']],
    ['numbers that look like a status', ['No stock for order 404', 'No stock for order 503']],
    ['ids', ['No user 0198c0de-7a1b-7c3d-8e4f-aaaaaaaaaaaa', 'No user deadbeef-face-4ace-bead-decadefacade']],
    ['prefixed ids', ['No such customer: cus_9s6XKzkNRiz8i3', 'No such customer: cus_NffrFeUfNV2Hib']],
    ['URLs', ['GET https://a.example/x?y=z failed', 'GET http://b.example:8080/ failed']],
    ['e-mail addresses', ['Mailbox ann@a.example is full', 'Mailbox bob.b+c@b.example is full']],
    [
      'hosts',
      ['connect ECONNREFUSED 10.0.0.1:5432', 'connect ECONNREFUSED ::1:5432', 'connect ECONNREFUSED db:5432'],
    ],
    ['unknown hosts', ['getaddrinfo ENOTFOUND a.example', 'getaddrinfo ENOTFOUND b.example']],
    ['times', ['Locked until 2030-01-01T10:00:00.000Z', 'Locked until 2031-12-24T23:59:59.999Z']],
  ])('are not split by %s', async (_, thrown) => {
    expect((await failWith(thrown)).groups).toMatchObject([{ count: thrown.length }]);
  });

  const statuses = [401, 404, 503];
  it.each<[string, unknown[]]>([
    ['a status in the message', statuses.map((it) => `Request failed with status code ${it}`)],
    ['a status after HTTP', statuses.map((it) => `HTTP/1.1 ${it}`)],
    ['a status that was answered', statuses.map((it) => `The CRM answered ${it}.`)],
    ['a status in a field', statuses.map((status) => errorWith('Refused', { status }))],
    [
      'a status in a field that is part of an id',
      [401, 404].map((status) => errorWith('No order 401404', { status })),
    ],
    ['a code', ['23505', '40001', 'P2002', 'P2025'].map((code) => errorWith('Query failed', { code }))],
    [
      'a code that the message has too',
      ['P2002', 'P2025'].map((code) => errorWith(`Failed: ${code}`, { code })),
    ],
    [
      'the code of a long message',
      ['P2002', 'P2025'].map((code) => errorWith('Long. '.repeat(200), { code })),
    ],
    ['a cause', ['ECONNRESET', 'ETIMEDOUT'].map((cause) => new Error('fetch failed', { cause }))],
    ['the class of an error with no message', [new RangeError(), new TypeError()]],
  ])('are split by %s', async (_, thrown) => {
    expect((await failWith(thrown)).groups).toHaveLength(thrown.length);
  });
});

describe('the message of a failed attempt', () => {
  it('has the cause and the code of a fetch that has failed', async () => {
    const error = await fetch(`http://127.0.0.1:${await freePort()}`).catch((thrown) => thrown);
    const { failed, groups } = await failWith([error]);
    expect(failed[0].error).toMatch(/^fetch failed, caused by Error: connect ECONNREFUSED 127.0.0.1:\d+$/);
    expect(groups[0].message).toBe(failed[0].error);
  });

  it('has the class, the code and the first of several causes, and no other field', async () => {
    const refused = new AggregateError([new Error('first'), new Error('second')]);
    const { failed } = await failWith([
      errorWith('', { code: 'E_QUOTA', body: 'secret' }),
      errorWith('Refused', { code: 'a secret sentence', statusCode: 429 }),
      refused,
    ]);
    expect(failed.map(({ error }) => error)).toEqual([
      'Error (code E_QUOTA)',
      'Refused (status 429)',
      'AggregateError, caused by Error: first',
    ]);
  });

  it('is recorded whatever was thrown', async () => {
    const circular = new Error('round');
    circular.cause = circular;
    const { proxy, revoke } = Proxy.revocable({}, {});
    revoke();
    const throwing = (name: string) =>
      Object.defineProperty(new Error('getter'), name, {
        get() {
          throw new Error('no access');
        },
      });
    const thrown = [
      ...[undefined, null, 7, Symbol('odd'), Object.create(null), circular, 'x'.repeat(1_000_000)],
      ...['message', 'stack', 'cause', 'code', 'status'].map(throwing),
      new Error('outer', { cause: proxy }),
    ];
    const { failed } = await failWith(thrown);
    expect(failed).toHaveLength(thrown.length);
    expect(failed.filter(({ error }) => error === '' || error.length > 8000)).toEqual([]);
  });
});
