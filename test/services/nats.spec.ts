import { mkdtempSync, rmSync } from 'node:fs';
import { tmpdir } from 'node:os';
import { join } from 'node:path';
import { afterAll, afterEach, beforeAll, beforeEach, expect, it, jest } from '@jest/globals';
import { type JetStreamManager, jetstreamManager } from '@nats-io/jetstream';
import { connect, headers as natsHeaders, type NatsConnection } from '@nats-io/transport-node';
import { natsJetStream } from 'nestjs-context-events/brokers';
import { trim } from '../../lib/brokers/transports/nats-stream.js';
import {
  asRaw,
  type BrokerUnderTest,
  describeBehaviour,
  describeByteBound,
  type RawMessage,
  servicesOn,
} from '../brokers/behaviour.js';
import { cloudEvent, OrderPlaced, SEND } from '../brokers/services.js';
import { calls, expectErrors, warnings } from '../support/app.js';
import { range, until } from '../support/durable.js';
import { makeCertificate } from './certificate.js';
import { NatsServer } from './nats.js';
import { startRelay } from './relay.js';

const nats = new NatsServer();
let relay: Awaited<ReturnType<typeof startRelay>>;
let connection: NatsConnection;
let manager: JetStreamManager;
let stream = '';
let count = 0;

beforeAll(async () => {
  await nats.create();
  relay = await startRelay(nats.port);
});
afterAll(async () => {
  await relay?.close();
  await nats.destroy();
});
beforeEach(async () => {
  stream = `test-${count++}`;
  relay.setOpen(true);
  relay.rewrite = undefined;
  connection = await connect({ servers: nats.url, reconnect: false });
  manager = await jetstreamManager(connection);
});
afterEach(() => connection.close());

const broker: BrokerUnderTest = {
  headerPrefix: 'ce-',
  transport: () => natsJetStream({ servers: relay.address, stream }),
  async sendRaw(messages) {
    await Promise.all(
      messages.map(({ body, headers: given = {} }) => {
        const headers = natsHeaders();
        for (const [name, value] of Object.entries(given)) headers.set(name, value);
        return manager.jetstream().publish(`${stream}.order.placed`, body, { headers });
      }),
    );
  },
  async readRaw() {
    const raw: RawMessage[] = [];
    connection.subscribe(`${stream}.order.placed`, {
      callback: (_, message) =>
        void raw.push({
          body: message.string(),
          headers: { 'content-type': message.headers!.get('Content-Type') },
        }),
    });
    await connection.flush();
    return raw;
  },
  setReachable: (isReachable) => relay.setOpen(isReachable),
};
const { startShop, startBilling } = servicesOn(broker);

/** From now on the server gets no pull. Resolves at the first. */
const dropPulls = () =>
  new Promise<void>((resolve) => {
    relay.rewrite = (request) => request.replace(/PUB \S+MSG\.NEXT.*\r\n.*\r\n/g, () => (resolve(), ''));
  });

describeBehaviour(broker);
describeByteBound(broker);

it('reads first what an instance that has died had in hand, and has all acknowledged in the end', async () => {
  await (await startBilling()).app.close();
  await manager.consumers.update(stream, 'billing', { ack_wait: 4e9 });
  const ids = range(10).map((number) => `a/${number}`);
  await broker.sendRaw(ids.map((id) => asRaw(cloudEvent(id, { partitionkey: 'a' }))));
  const dying = await manager.jetstream().consumers.get(stream, 'billing');
  for await (const message of await dying.fetch({ max_messages: 5 })) if (message.seq === 1) message.ack();

  await startBilling();
  await until(() => calls.length === 9);
  expect(calls).toEqual(ids.slice(1));
  await until(async () => (await dying.info()).num_ack_pending === 0);
});

it('takes in a message whose headers the client cannot read', async () => {
  await startBilling();
  const encode = () => Buffer.from('NATS/1.0\r\nnot a name: 1\r\n\r\n');
  const headers = Object.assign(natsHeaders(), { encode });
  connection.publish(`${stream}.order.placed`, asRaw(cloudEvent('odd')).body, { headers });
  await until(() => calls.includes('odd'));
});

it('makes a stream and a consumer again that are deleted', async () => {
  await startBilling();
  const shop = await startShop();
  await manager.streams.delete(stream);
  await shop.publish(new OrderPlaced('a/1'));
  await until(() => calls.includes('a/1'), 60);
  await manager.consumers.delete(stream, 'billing');
  await shop.publish(new OrderPlaced('a/2'));
  await until(() => calls.includes('a/2'), 60);
  expect(calls).toEqual(['a/1', 'a/2']);
});

it('hears all of a stream that was made again while it stood by', async () => {
  await startBilling();
  const send = (ids: string[]) =>
    broker.sendRaw(ids.map((id) => asRaw(cloudEvent(id, { partitionkey: 'a' }))));
  const ids = range(25).map((number) => `a/${number}`);
  await send(ids.slice(0, 10));
  await until(() => calls.length === 10);

  // Its pulls reach nobody meanwhile, so it sees no error.
  await dropPulls();
  const [{ config: streamConfig }, { config }] = [
    await manager.streams.info(stream),
    await manager.consumers.info(stream, 'billing'),
  ];
  await manager.streams.delete(stream);
  await manager.streams.add(streamConfig);
  await manager.consumers.add(stream, { ...config, ack_wait: 2e9 });
  await send(ids.slice(10));
  relay.rewrite = undefined;
  await until(() => calls.length >= ids.length);
  expect(calls).toEqual(ids);
});

it('stands by quietly if the server ignores its pulls, as from 2.11.5 on', async () => {
  await Promise.all([dropPulls(), startBilling()]);
  relay.rewrite = undefined;
  await broker.sendRaw([asRaw(cloudEvent('later'))]);
  await until(() => calls.includes('later'));
  expect(warnings).toEqual([]);
});

it('deletes from its stream what is a week old and acknowledged by every group, and nothing else', async () => {
  const billing = await startBilling();
  await manager.consumers.add(stream, { durable_name: 'slow', ack_policy: 'explicit' });
  const slow = await manager.jetstream().consumers.get(stream, 'slow');
  await broker.sendRaw(range(10).map((number) => asRaw(cloudEvent(`${number}`))));
  for await (const message of await slow.fetch({ max_messages: 8 }))
    if (message.seq <= 6) await message.ackAck();
  await until(async () => (await manager.consumers.info(stream, 'billing')).ack_floor.stream_seq === 10);
  await billing.app.close();
  const firstAfter = async (days: number) => {
    const clock = jest.spyOn(Date, 'now').mockReturnValue(Date.now() + days * 86_400_000);
    await Promise.all([trim(manager, stream), trim(manager, stream)]).finally(() => clock.mockRestore());
    return (await manager.streams.info(stream)).state.first_seq;
  };
  expect([await firstAfter(6), await firstAfter(8)]).toEqual([1, 7]);
  expect(await slow.info()).toMatchObject({ num_ack_pending: 2, num_pending: 2 });

  await manager.consumers.delete(stream, 'slow');
  await manager.streams.update(stream, { description: "A user's own" });
  expect(await firstAfter(8)).toBe(7);
});

it.each([
  ['that no stream would keep', { subjects: ['elsewhere.>'] }, 0, 'No stream keeps'],
  ['that is too large for the stream', { max_msg_size: 1000 }, 2000, 'exceeds maximum'],
  ['that is too large for the server', {}, 2 ** 20, 'max_payload'],
])('fails an attempt with a message %s', async (_, config, size, cause) => {
  expectErrors(new RegExp(cause));
  await manager.streams.add({ name: stream, subjects: [`${stream}.>`], ...config });
  const shop = await startShop({ store: { maxEventBytes: 2 ** 21 } });
  await shop.publish(new OrderPlaced('refused', 'x'.repeat(size)));
  await until(async () => (await shop.publications.list())[0].error?.includes(cause));
  expect(warnings).toEqual([]);
});

it("logs in over TLS with the client's options, and names no password", async () => {
  const folder = mkdtempSync(join(tmpdir(), 'events-nats-tls-'));
  const { certFile, keyFile, ca } = makeCertificate(folder);
  const tls = ['--tls', '--tlscert', certFile, '--tlskey', keyFile];
  const guarded = new NatsServer(['--user', 'shop', '--pass', 'right', ...tls]);
  await guarded.create();
  try {
    const over = (pass: string, tls: object) =>
      servicesOn({
        transport: () => natsJetStream({ servers: guarded.url, clientOptions: { user: 'shop', pass, tls } }),
      });
    const obstacleOf = async (services: ReturnType<typeof over>) => {
      const shop = await services.startShop();
      return until(async () => (await shop.statusOf(SEND))?.obstacle);
    };
    await over('right', { ca }).startBilling();
    await (await over('right', { ca }).startShop()).publish(new OrderPlaced('private'));
    await until(() => calls.includes('private'));

    const refusal = await obstacleOf(over('s3cret', { ca }));
    expect(refusal).toContain('Authorization Violation');
    expect(refusal + warnings.join()).not.toContain('s3cret');
    expect(await obstacleOf(over('right', {}))).toMatch(/self.signed certificate/);
  } finally {
    await guarded.destroy();
    rmSync(folder, { recursive: true });
  }
});
