import { execFile } from 'node:child_process';
import { readFileSync } from 'node:fs';
import { promisify } from 'node:util';
import { beforeEach, expect, it } from '@jest/globals';
import { ContextStoppedEvent } from 'nestjs-context-events';
import { type InMemoryBroker, inMemoryBroker } from 'nestjs-context-events/brokers';
import { DurableEvent } from 'nestjs-context-events/durable';
import type { Session } from '../../lib/brokers/session.js';
import { calls, fail, gate, warnings } from '../support/app.js';
import { until } from '../support/durable.js';
import { describeBehaviour, type RawMessage, recordOrders, servicesOn } from './behaviour.js';
import { cloudEvent, hearing, OrderPlaced, RECEIVE, SEND, startService } from './services.js';

let broker: InMemoryBroker;
let isReachable: boolean;
let sessions: Session[];
let raw: RawMessage[];

beforeEach(() => {
  broker = inMemoryBroker();
  isReachable = true;
  sessions = [];
  raw = [];
});

function connect(session: Session) {
  if (!isReachable) throw new Error('No connection');
  sessions.push(session);
  return session;
}

describeBehaviour({
  headerPrefix: 'ce-',
  transport: () => ({
    ...broker,
    async openSender(session) {
      const send = await broker.openSender(connect(session));
      return async (message) => {
        await send(message);
        raw.push({
          body: JSON.stringify(broker.sent.at(-1)),
          headers: { 'content-type': 'application/cloudevents+json' },
        });
      };
    },
    openReceiver: async (session, ...rest) => broker.openReceiver(connect(session), ...rest),
  }),
  async sendRaw(messages) {
    for (const { body, headers } of messages) broker.deliver(body, headers);
  },
  readRaw: async () => raw,
  setReachable(value) {
    isReachable = value;
    if (!value) for (const session of sessions) session.end(new Error('No connection'));
  },
});

const { startShop, startBilling } = servicesOn({ transport: () => broker });

it('leaves messages with the broker while receiving is paused', async () => {
  const paused = await startBilling();
  await paused.publications.pause(RECEIVE);
  broker.deliver(cloudEvent('1'));
  // It would store what it has in hand.
  await paused.app.close();

  const next = await startBilling({ store: { connectionString: paused.url } });
  expect(await next.publications.list()).toEqual([]);
  expect(calls).toEqual([]);
  await next.publications.resume(RECEIVE);
  await until(() => calls.length === 1);
});

it('gives its messages back when it is paused, and reads them when it is resumed', async () => {
  const openReceiver: typeof broker.openReceiver = (session, ...rest) =>
    broker.openReceiver(connect(session), ...rest);
  const billing = await servicesOn({ transport: () => ({ ...broker, openReceiver }) }).startBilling();
  await billing.publications.pause(RECEIVE);
  broker.deliver(cloudEvent('1'));
  await sessions[0].ended;
  expect(await billing.publications.list()).toEqual([]);
  await billing.publications.resume(RECEIVE);
  await broker.drained();
  await billing.drained();
  expect(calls).toEqual(['1']);
  expect(warnings).toEqual([]);
});

it('leaves a newer version of a class to the instance that has it', async () => {
  const start = (version: number, connectionString?: string) => {
    @DurableEvent('weighed', { version, upgrade: (fields) => fields })
    class Weighed {}
    const providers = [hearing(Weighed, () => void calls.push(version))];
    const store = { connectionString };
    return startService(
      { transport: broker, receive: { group: 'billing', events: [Weighed] } },
      { store, providers },
    );
  };
  const old = await start(1);
  await start(2, old.url);
  broker.deliver(cloudEvent('1', { type: 'weighed', dataversion: 2 }));
  await until(() => calls.length > 0);
  expect(calls).toEqual([2]);
});

it('leaves a message with the broker if its in-line listener fails while the app closes', async () => {
  const [entered, stopped] = [gate(), gate()];
  const usePool = async () => {
    entered.open();
    await stopped.passed;
    fail('The pool has ended.');
  };
  const providers = [hearing(OrderPlaced, usePool, { order: 0 }), hearing(ContextStoppedEvent, stopped.open)];
  const closing = await startBilling({ providers: [...providers, recordOrders()] });
  broker.deliver(cloudEvent('a/1'));
  await entered.passed;
  await closing.app.close();

  const next = await startBilling({ store: { connectionString: closing.url } });
  await broker.drained();
  expect(await next.publications.list({ listenerId: RECEIVE })).toEqual([]);
  await until(() => calls.includes('a/1'));
});

it('takes in a message whatever the characters and the length of its id and its key', async () => {
  const billing = await startBilling();
  const texts = ['nul \0', 'half \ud800', 'half \ud801', `'"\\`, 'long '.repeat(20_000)];
  for (const text of [...texts, ...texts]) broker.deliver(cloudEvent(text, { partitionkey: text }));
  await broker.drained();
  await billing.drained();
  expect(calls.toSorted()).toEqual(texts.toSorted());
});

it('is named by the command "status" while it is away, with no password', async () => {
  broker = { ...broker, openSender: () => Promise.reject(new Error('No route to amqp://shop:s3cret@mq')) };
  const shop = await startShop();
  await until(async () => (await shop.statusOf(SEND))?.obstacle);
  const main = JSON.parse(readFileSync('package.json', 'utf8')).bin['nestjs-context-events'];
  const env = { ...process.env, DATABASE_URL: shop.url };
  const { stdout } = await promisify(execFile)(process.execPath, [main, 'status'], { env });
  expect(stdout).toContain(`${SEND} is held up: The in-memory broker is away: No route to amqp://mq`);
});
