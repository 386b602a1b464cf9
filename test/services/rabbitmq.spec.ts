import { afterAll, afterEach, beforeAll, beforeEach, expect, it } from '@jest/globals';
import { type ChannelModel, type ConfirmChannel, connect } from 'amqplib';
import { rabbitMq } from 'nestjs-context-events/brokers';
import {
  asRaw,
  type BrokerUnderTest,
  describeBehaviour,
  describeByteBound,
  type RawMessage,
  servicesOn,
} from '../brokers/behaviour.js';
import { cloudEvent, hearing, OrderPlaced, RECEIVE, SEND, startService } from '../brokers/services.js';
import { calls, expectErrors, warnings } from '../support/app.js';
import { range, until } from '../support/durable.js';
import { RabbitMq } from './rabbitmq.js';
import { startRelay } from './relay.js';

const rabbit = new RabbitMq(['max_message_size = 200000']);
let relay: Awaited<ReturnType<typeof startRelay>>;
let connection: ChannelModel;
let channel: ConfirmChannel;
let exchange = '';
let count = 0;

beforeAll(async () => {
  await rabbit.create();
  relay = await startRelay(rabbit.port);
});
afterAll(async () => {
  await relay?.close();
  await rabbit.destroy();
});
beforeEach(async () => {
  exchange = `test-${count++}`;
  relay.setOpen(true);
  connection = (await connect(rabbit.url)).on('error', () => {});
  channel = await connection.createConfirmChannel();
});
afterEach(() => connection.close().catch(() => {}));

const broker: BrokerUnderTest = {
  headerPrefix: 'cloudEvents_',
  transport: () => rabbitMq({ url: `amqp://${relay.address}`, exchange }),
  async sendRaw(messages) {
    for (const { body, headers: { 'content-type': contentType, ...headers } = {} } of messages)
      channel.publish(exchange, 'order.placed', Buffer.from(body), { contentType, headers });
    await channel.waitForConfirms();
  },
  async readRaw() {
    const raw: RawMessage[] = [];
    const { queue } = await channel.assertQueue('', { exclusive: true });
    await channel.bindQueue(queue, exchange, 'order.placed');
    await channel.consume(queue, ({ content, properties }: any) =>
      raw.push({ body: String(content), headers: { 'content-type': properties.contentType } }),
    );
    return raw;
  },
  setReachable: (isReachable) => relay.setOpen(isReachable),
};
const { startShop, startBilling } = servicesOn(broker);

describeBehaviour(broker);
describeByteBound(broker);

it('fails an attempt whose message no queue would keep, and sends it once there is one', async () => {
  expectErrors(/No queue is bound to "order.placed"/);
  const shop = await startShop();
  await shop.publish(new OrderPlaced('early'));
  await until(async () => (await shop.publications.list())[0].error?.includes('No queue is bound'));
  await startBilling();
  await until(() => calls.includes('early'));
});

it('fails an attempt that a queue refuses, and leaves no channel behind', async () => {
  expectErrors(/did not take the message/);
  const shop = await startShop();
  const full = { maxLength: 0, arguments: { 'x-overflow': 'reject-publish' } };
  const { queue } = await channel.assertQueue(`${exchange}.full`, full);
  await channel.assertExchange(exchange, 'topic');
  await channel.bindQueue(queue, exchange, '#');
  const raw = await broker.readRaw();
  await shop.publish(new OrderPlaced('refused'));
  await until(async () => (await shop.publications.list())[0].error?.includes('did not take the message'));
  await channel.deleteQueue(queue);
  await until(async () => (await shop.publications.list()).length === 0);
  expect(raw.at(-1)!.body).toContain('refused');
  // The test's own, and only one of the shop's.
  const channels = await rabbit.control('list_channels', 'confirm');
  expect(channels.match(/^true/gm)).toHaveLength(2);
});

it('fails only the message for which RabbitMQ closes the channel', async () => {
  expectErrors(/message size \d+ is larger/);
  await startBilling();
  const shop = await startShop();
  const events = [
    new OrderPlaced('before'),
    new OrderPlaced('large', 'x'.repeat(300_000)),
    new OrderPlaced('after'),
  ];
  await Promise.all(events.map(shop.publish));
  await until(async () => calls.length === 2 && (await shop.publications.list()).length === 1);
  await until(async () => (await shop.publications.list())[0].error?.includes('is larger'));
  expect(calls.toSorted()).toEqual(['after', 'before']);
});

it('fails an attempt with a type that its user may not send', async () => {
  expectErrors(/access to topic/);
  await rabbit.control('set_topic_permissions', 'guest', exchange, '^user', '.*');
  const shop = await startShop();
  await shop.publish(new OrderPlaced('forbidden'));
  await until(async () => (await shop.publications.list())[0].error?.includes("topic 'order.placed'"));
});

it('waits while RabbitMQ blocks publishers', async () => {
  await startBilling();
  const shop = await startShop();
  await rabbit.control('set_vm_memory_high_watermark', '0');
  try {
    await shop.publish(new OrderPlaced('a/1'));
    await shop.publish(new OrderPlaced('a/2'));
    expect(await until(async () => (await shop.statusOf(SEND))?.obstacle)).toContain(
      'takes no messages: low on memory',
    );
    await until(async () => (await shop.publications.list()).every(({ attempts }) => attempts === 0));
  } finally {
    await rabbit.control('set_vm_memory_high_watermark', '0.4');
  }
  await until(() => calls.length === 2);
  expect(calls).toEqual(['a/1', 'a/2']);
});

it('makes a queue again that is deleted under its consumer, and an exchange under its sender', async () => {
  expectErrors(/No queue is bound/);
  await startBilling();
  const shop = await startShop();
  await channel.deleteExchange(exchange);
  await shop.publish(new OrderPlaced('a/1'));
  await until(() => warnings.some((text) => text.includes('no exchange')));
  await channel.deleteQueue(`${exchange}.billing`);
  await shop.publish(new OrderPlaced('a/2'));
  await until(() => calls.length === 2);
  expect(calls).toEqual(['a/1', 'a/2']);
});

it('makes a quorum queue with one active consumer, and leaves a queue that is there as it is', async () => {
  await startBilling();
  const made = {
    'x-queue-type': 'quorum',
    'x-single-active-consumer': true,
    'x-delivery-limit': 2 ** 31 - 1,
  };
  expect(await channel.assertQueue(`${exchange}.billing`, { arguments: made })).toMatchObject({
    messageCount: 0,
  });

  exchange = 'theirs';
  await channel.assertQueue('theirs.billing', { maxLength: 5 });
  await startBilling();
  await broker.sendRaw([asRaw(cloudEvent('classic'))]);
  await until(() => calls.includes('classic'));
});

it('lets go of a type that a binding brings and that no instance receives', async () => {
  const billing = await startBilling();
  const messages = [cloudEvent('shipped', { type: 'order.shipped' }), cloudEvent('placed')];
  await broker.sendRaw(messages.map((each) => asRaw({ ...each, partitionkey: 'a' })));
  await until(() => calls.includes('placed'));
  expect(await billing.publications.list({ listenerId: RECEIVE })).toEqual([]);
});

it("uses one of RabbitMQ's own exchanges", async () => {
  exchange = 'amq.topic';
  await startBilling();
  await (await startShop()).publish(new OrderPlaced('built in'));
  await until(() => calls.includes('built in'));
  expect(warnings).toEqual([]);
});

it('loses nothing to a delivery limit while it is paused and restarts', async () => {
  const limited = { 'x-queue-type': 'quorum', 'x-single-active-consumer': true, 'x-delivery-limit': 2 };
  await channel.assertQueue(`${exchange}.billing`, { arguments: limited });
  let billing = await startBilling();
  await billing.publications.pause(RECEIVE);
  const ids = range(300).map((number) => `${number}`);
  await broker.sendRaw(ids.map((id) => asRaw(cloudEvent(id))));
  await until(async () => (await channel.checkQueue(`${exchange}.billing`)).consumerCount === 0);
  for (let restarts = 0; restarts < 5; restarts++) {
    await billing.app.close();
    billing = await startBilling({ store: { connectionString: billing.url } });
  }
  await billing.publications.resume(RECEIVE);
  await until(() => calls.length >= ids.length);
  expect(calls.toSorted()).toEqual(ids.toSorted());
});

it('binds a new type while it is paused', async () => {
  const old = await startBilling();
  await old.publications.pause(RECEIVE);
  const receive = { group: 'billing', events: ['user.*'] };
  const providers = [hearing('user.*', (name) => void calls.push(name))];
  await startService(
    { transport: broker.transport(), receive },
    { store: { connectionString: old.url }, providers },
  );
  channel.publish(
    exchange,
    'user.seen',
    Buffer.from(asRaw(cloudEvent('1', { type: 'user.seen', data: 'Ada' })).body),
  );
  await channel.waitForConfirms();
  await old.publications.resume(RECEIVE);
  await until(() => calls.includes('Ada'));
});

it('logs in over TLS, and trusts only the authority that it is given', async () => {
  await rabbit.control('add_user', 'shop', 'p@ss/word');
  await rabbit.control('set_permissions', 'shop', '.*', '.*', '.*');
  const url = `amqps://shop:p%40ss%2Fword@127.0.0.1:${rabbit.tls.port}`;
  const over = (clientOptions: object) =>
    servicesOn({ transport: () => rabbitMq({ url, exchange, clientOptions }) });
  const trusting = over({ ca: rabbit.tls.ca });
  await trusting.startBilling();
  await (await trusting.startShop()).publish(new OrderPlaced('private'));
  await until(() => calls.includes('private'));

  const doubting = await over({}).startShop();
  expect(await until(async () => (await doubting.statusOf(SEND))?.obstacle)).toMatch(
    /self.signed certificate/,
  );
});

it('says that its log-in is refused, and not with which password', async () => {
  const transport = () => rabbitMq({ url: `amqp://shop:s3cret@${relay.address}` });
  const shop = await servicesOn({ transport }).startShop();
  const obstacle = await until(async () => (await shop.statusOf(SEND))?.obstacle);
  expect(obstacle).toContain('ACCESS-REFUSED');
  expect(warnings).toHaveLength(1);
  expect(obstacle + warnings[0]).not.toContain('s3cret');
});
