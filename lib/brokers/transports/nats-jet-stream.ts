import type * as JetStream from '@nats-io/jetstream';
import type * as Nats from '@nats-io/transport-node';
import { anObject, type Rule } from '../../support/check-options.js';
import { aPlainName, checkSecretOptions } from '../checks.js';
import type { Session } from '../session.js';
import {
  CONTENT_TYPE,
  IN_FLIGHT,
  IN_FLIGHT_BYTES,
  Refusal,
  type Send,
  type Transport,
} from '../transport.js';
import { adviseInstalling, oneOrSeveral } from './clients.js';
import { OrderedReader } from './nats-ordered-reader.js';
import { ensureStream, keepTrimmed } from './nats-stream.js';

/** The options of `natsJetStream`. */
export interface NatsJetStreamOptions {
  /** Such as `'nats://host:4222'`, or several. */
  readonly servers: string | readonly string[];
  /** The default is `'events'`. A message's subject is `<stream>.<type>`. */
  readonly stream?: string;
  /** The options of the client's `connect`, such as `tls`, `user`, `pass` and `authenticator`. */
  readonly clientOptions?: object;
}

interface Connected {
  readonly nats: typeof Nats;
  readonly jetStream: typeof JetStream;
  readonly manager: JetStream.JetStreamManager;
  readonly stream: string;
  /** When the stream was made. */
  readonly created: string;
  readonly maxPayload: number;
}

const PING_MS = 5000;
const ACK_WAIT_MS = 10_000;
const UNAVAILABLE = 503;

// The client drops a log-in that is part of an address.
const anAddress: Rule = {
  expected:
    'an address or an array of addresses, with no log-in: give that as "user" and "pass" in "clientOptions"',
  test: (value) => typeof value === 'string' && /^[^@\s]+$/.test(value),
};
const rules = { servers: oneOrSeveral(anAddress), stream: aPlainName, clientOptions: anObject };

const advise = adviseInstalling('natsJetStream()', '@nats-io/transport-node @nats-io/jetstream');
const load = (): Promise<[typeof Nats, typeof JetStream]> =>
  Promise.all([import('@nats-io/transport-node').catch(advise), import('@nats-io/jetstream').catch(advise)]);

/** NATS with JetStream. It needs the packages `@nats-io/transport-node` and `@nats-io/jetstream`. */
export function natsJetStream(options: NatsJetStreamOptions): Transport {
  checkSecretOptions('natsJetStream()', options, rules, ['servers']);
  const { stream = 'events', clientOptions } = options;
  const servers = [options.servers].flat();

  async function connect(session: Session): Promise<Connected> {
    const [nats, jetStream] = await load();
    const connection = await nats.connect({
      pingInterval: PING_MS,
      // The client would capture a stack for each message.
      noAsyncTraces: true,
      ...clientOptions,
      servers,
      reconnect: false,
    });
    session.onClose(() => connection.close());
    session.onClose(() => connection.flush());
    void connection.closed().then((error) => session.end(error ?? new Error('The connection was lost')));
    const manager = await jetStream.jetstreamManager(connection);
    const { created } = await ensureStream(manager, stream);
    return { nats, jetStream, manager, stream, created, maxPayload: connection.info!.max_payload };
  }

  return {
    label: `NATS at ${servers.join(', ')}`,
    load,
    openSender: async (session) => senderOn(await connect(session)),
    async openReceiver(session, { group }, take) {
      const connected = await connect(session);
      const consumer = await consumerFor(connected, group);
      const { jetStream, manager, created, maxPayload } = connected;
      const reader = new OrderedReader({
        streams: manager.streams,
        stream,
        created,
        consumer,
        // A pull that is smaller than the next message would never get it.
        pullBytes: Math.max(IN_FLIGHT_BYTES / 2, 2 * maxPayload),
        isEndOfPull: (error) => error instanceof jetStream.JetStreamError,
        take,
        signal: session.signal,
      });
      void keepTrimmed(manager, stream, session.signal);
      session.onClose(() => reader.giveBack());
      reader.read().catch(session.end);
    },
  };
}

function senderOn({ nats, jetStream, manager, stream }: Connected): Send {
  const client = manager.jetstream();
  return async ({ id, type, body }) => {
    const subject = `${stream}.${asSubject(type)}`;
    const headers = nats.headers();
    headers.set('Content-Type', CONTENT_TYPE);
    try {
      await client.publish(subject, body, { msgID: id, headers });
    } catch (error) {
      const { name, message, cause } = error as Error;
      const isRefused =
        error instanceof nats.InvalidArgumentError ||
        cause instanceof nats.PermissionViolationError ||
        (error instanceof jetStream.JetStreamApiError && error.status !== UNAVAILABLE);
      if (isRefused) throw new Refusal(`NATS refuses the message: ${message}.`);
      if (name !== 'JetStreamNotEnabled') throw error;
      // Nobody has answered. If the stream is gone or has no leader, this throws, and a new session sees to it.
      const { config } = await manager.streams.info(stream);
      if (config.subjects?.includes(`${stream}.>`)) throw error;
      throw new Refusal(
        `No stream keeps "${subject}". Add "${stream}.>" to the subjects of the stream "${stream}".`,
      );
    }
  };
}

/** A subject has no empty part, no white space and no wildcard. */
function asSubject(type: string): string {
  const parts = type.split('.').map((part) => part.replace(/[\s*>\p{Cc}]/gu, '_') || '_');
  return parts.join('.');
}

async function consumerFor({ nats, manager, stream }: Connected, group: string): Promise<JetStream.Consumer> {
  await manager.consumers.info(stream, group).catch((error: Error) => {
    if (error.name !== 'ConsumerNotFoundError') throw error;
    return manager.consumers.add(stream, {
      durable_name: group,
      ack_policy: 'explicit',
      ack_wait: nats.nanos(ACK_WAIT_MS),
      max_ack_pending: IN_FLIGHT,
      // So one instance reads at a time, and the others stand by.
      max_waiting: 1,
    });
  });
  return manager.jetstream().consumers.get(stream, group);
}
