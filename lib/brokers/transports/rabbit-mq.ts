import type { Channel, ChannelModel, ConfirmChannel, ConsumeMessage, Message } from 'amqplib';
import { aName, anObject, type Rule } from '../../support/check-options.js';
import { entryOf } from '../../support/maps.js';
import { checkSecretOptions } from '../checks.js';
import type { Session } from '../session.js';
import {
  CONTENT_TYPE,
  IN_FLIGHT,
  IN_FLIGHT_BYTES,
  type OutgoingMessage,
  Refusal,
  type Send,
  type Subscription,
  type Take,
  type Transport,
} from '../transport.js';
import { adviseInstalling, oneOrSeveral, readHeaders } from './clients.js';
import { joinWrites, slowDownWhile } from './rabbit-mq-socket.js';

/** The options of `rabbitMq`. */
export interface RabbitMqOptions {
  /** Such as `amqp://user:password@host/vhost`, or `amqps://…`. For a cluster, one for each node. */
  readonly url: string | readonly string[];
  /** A topic exchange. The default is `'events'`. A group's queue is `<exchange>.<group>`. */
  readonly exchange?: string;
  /** The socket options of amqplib's `connect`, such as `ca` and `credentials`. */
  readonly clientOptions?: object;
}

const CONNECT_MS = 10_000;
/** RabbitMQ gives a frozen reader's messages to another after three times as long. Its own default is 60. */
const HEARTBEAT_SECONDS = 5;
const NOT_FOUND = 404;
const LONGEST_ROUTING_KEY = 255;

const QUEUE_ARGUMENTS = {
  'x-queue-type': 'quorum',
  // Two consumers side by side would reorder a key.
  'x-single-active-consumer': true,
  // RabbitMQ 4 would drop a message that 20 lost connections have given back, and 3 has no value for "never".
  'x-delivery-limit': 2 ** 31 - 1,
};

const aUrl: Rule = {
  expected:
    'a URL that begins with amqp:// or amqps://, with special characters in its password escaped, or an array of them',
  test: (value) =>
    typeof value === 'string' && /^amqps?:\/\/[^/?#]+[^@]*$/.test(value) && URL.canParse(value),
};

const load = (): Promise<typeof import('amqplib')> =>
  import('amqplib').catch(adviseInstalling('rabbitMq()', 'amqplib'));

/** RabbitMQ, with a quorum queue for each group. It needs the package `amqplib`. */
export function rabbitMq(options: RabbitMqOptions): Transport {
  const rules = { url: oneOrSeveral(aUrl), exchange: aName, clientOptions: anObject };
  checkSecretOptions('rabbitMq()', options, rules, ['url']);
  const { exchange = 'events', clientOptions } = options;
  const urls = [options.url].flat().map(withHeartbeat);
  const connections = new WeakMap<Session, Promise<ChannelModel>>();
  const connectionOf = (session: Session): Promise<ChannelModel> =>
    entryOf(connections, session, () => connect(session));
  // RabbitMQ keeps names that begin with "amq." to itself.
  const queueOf = ({ group }: Subscription): string => `${exchange.replace(/^amq\./, 'amq-')}.${group}`;

  async function connect(session: Session): Promise<ChannelModel> {
    // amqplib leaves the socket open if the broker does not answer its goodbye.
    const socket = new AbortController();
    session.onClose(() => socket.abort());
    const settings = { noDelay: true, timeout: CONNECT_MS, ...clientOptions, signal: socket.signal };
    const connection = await connectToAny(urls, settings);
    connection.on('error', session.end).on('close', session.end);
    session.onClose(() => connection.close());
    joinWrites(connection);
    await declare(
      connection,
      (channel) => channel.checkExchange(exchange),
      (channel) => channel.assertExchange(exchange, 'topic', { durable: true }),
    );
    return connection;
  }

  return {
    label: `RabbitMQ at ${urls.map((url) => new URL(url).host).join(', ')}`,
    load,
    openSender: async (session) => openSender(await connectionOf(session), session, exchange),
    subscribe: async (session, subscription) =>
      bindQueue(await connectionOf(session), queueOf(subscription), exchange, subscription.patterns),
    openReceiver: async (session, subscription, take) =>
      openReceiver(await connectionOf(session), session, queueOf(subscription), take),
  };
}

function withHeartbeat(given: string): string {
  const url = new URL(given);
  if (!url.searchParams.has('heartbeat')) url.searchParams.set('heartbeat', String(HEARTBEAT_SECONDS));
  return url.href;
}

async function connectToAny([url, ...others]: readonly string[], settings: object): Promise<ChannelModel> {
  const { connect } = await load();
  return connect(url!, settings).catch((error: unknown) => {
    if (others.length === 0) throw error;
    return connectToAny(others, settings);
  });
}

/** Leaves what is there as it is. To declare it with other arguments would be an error. */
async function declare(
  connection: ChannelModel,
  check: (channel: Channel) => Promise<unknown>,
  create: (channel: Channel) => Promise<unknown>,
): Promise<void> {
  try {
    await inChannel(connection, check);
  } catch (error) {
    if ((error as { code?: unknown }).code !== NOT_FOUND) throw error;
    await inChannel(connection, create);
  }
}

/** An error closes its channel, so each step has one of its own. */
async function inChannel(
  connection: ChannelModel,
  step: (channel: Channel) => Promise<unknown>,
): Promise<void> {
  const channel = await connection.createChannel();
  await step(channel.on('error', () => {}));
  await channel.close();
}

async function openSender(connection: ChannelModel, session: Session, exchange: string): Promise<Send> {
  connection.on('blocked', session.setBlocked).on('unblocked', () => session.setBlocked(undefined));
  let send: Send;
  const renew = async (): Promise<void> => {
    send = sendOn(await connection.createConfirmChannel(), session, exchange, renew);
  };
  await renew();
  return (message) => send(message);
}

/**
 * A channel that first meets a quorum queue while its leader is dead keeps asking that node, and refuses all messages
 * for good. So after a refusal `renew` opens another, and this one closes once it has answered for its messages.
 */
function sendOn(
  channel: ConfirmChannel,
  session: Session,
  exchange: string,
  renew: () => Promise<void>,
): Send {
  const unconfirmed = new Set<Promise<unknown>>();
  let retiring: Promise<void> | undefined;
  const retire = async (): Promise<void> => {
    await renew();
    await Promise.all(unconfirmed);
    await channel.close();
  };
  let closedFor = '';
  let isClosed = false;
  channel.on('error', (error) => {
    closedFor = error.message;
    session.end(error);
  });
  // Ahead of amqplib's own listener, which fails the unconfirmed messages just as it does for a nack.
  channel.prependListener('close', () => {
    isClosed = true;
  });
  // A message that no queue takes comes back first, and is then confirmed all the same.
  const returned = new Set<unknown>();
  channel.on('return', ({ properties }: Message) => returned.add(properties.messageId));

  return async (message) => {
    const { id, type, body } = message;
    if (Buffer.byteLength(type) > LONGEST_ROUTING_KEY)
      throw new Refusal(
        `The name of this event is over ${LONGEST_ROUTING_KEY} bytes, too long for RabbitMQ. Rename it.`,
      );
    const properties = { messageId: id, contentType: CONTENT_TYPE, persistent: true, mandatory: true };
    const confirming = new Promise<Error | null>((resolve) => {
      channel.publish(exchange, type, body, properties, resolve);
    });
    unconfirmed.add(confirming);
    const failure = await confirming.finally(() => unconfirmed.delete(confirming));
    if (returned.delete(id)) {
      throw new Refusal(
        `No queue is bound to "${type}" on the exchange "${exchange}", so RabbitMQ would drop the message. Start a ` +
          'service that receives it, or take it out of "send.events".',
      );
    }
    if (!failure) return;
    if (isClosed) throw isToBlame(message, closedFor) ? new Refusal(closedFor) : failure;
    retiring ??= retire().catch(session.end);
    throw new Refusal('A queue of RabbitMQ did not take the message. See whether it is full or down.');
  };
}

/** RabbitMQ closes the channel for a message that is too large or not allowed, and only its text tells for which. */
function isToBlame({ type, body }: OutgoingMessage, closedFor: string): boolean {
  return closedFor.includes(`message size ${body.length} is larger`) || closedFor.includes(`topic '${type}'`);
}

async function bindQueue(
  connection: ChannelModel,
  queue: string,
  exchange: string,
  patterns: readonly string[],
): Promise<void> {
  await declare(
    connection,
    (channel) => channel.checkQueue(queue),
    (channel) => channel.assertQueue(queue, { durable: true, arguments: QUEUE_ARGUMENTS }),
  );
  await inChannel(connection, async (channel) => {
    for (const pattern of patterns) await channel.bindQueue(queue, exchange, pattern.replaceAll('**', '#'));
  });
}

async function openReceiver(
  connection: ChannelModel,
  session: Session,
  queue: string,
  take: Take,
): Promise<void> {
  const channel = await connection.createChannel();
  channel.on('error', session.end);
  // By itself, so that the last acknowledgements go out before the connection's goodbye.
  session.onClose(() => channel.close());
  // RabbitMQ's prefetch counts only messages, so their bytes are held back on the socket.
  let bytes = 0;
  slowDownWhile(connection, () => bytes >= IN_FLIGHT_BYTES && !session.signal.aborted);
  await channel.prefetch(IN_FLIGHT);
  await channel.consume(queue, (message: ConsumeMessage | null) => {
    if (!message) return session.end(new Error(`The queue "${queue}" was deleted, or its node has gone`));
    const { properties, content: body } = message;
    const headers = readHeaders([
      ...Object.entries(properties.headers ?? {}),
      ['content-type', properties.contentType],
    ]);
    bytes += body.length;
    // What is not acknowledged comes again when the channel has closed.
    take({ body, headers })
      .then(() => {
        bytes -= body.length;
        channel.ack(message);
      })
      .catch(() => {});
  });
}
