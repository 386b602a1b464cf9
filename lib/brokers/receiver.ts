import { randomUUID } from 'node:crypto';
import type { PluginHost } from '../context/plugin-host.js';
import type { EventPlugin } from '../core/plugin.js';
import {
  ANY_SIZE,
  type DurablePort,
  LeftToOthers,
  type NarrowedOptions,
  PASSES_OVER,
  RECEIVES,
} from '../durable/durable-port.js';
import { RetryLater } from '../durable/retry-later.js';
import type { Delivery } from '../listeners/durable-options.js';
import { functionListener } from '../listeners/function-listener.js';
import type { ListenerOptions } from '../listeners/listener-options.js';
import type { Handler } from '../listeners/listener.js';
import { DONE } from '../support/promises.js';
import type { BrokerModuleOptions, ReceiveOptions } from './broker-module-options.js';
import { anyReceives, EventTypes } from './event-types.js';
import { Intake } from './intake.js';
import { Link } from './link.js';
import { Lookout } from './lookout.js';
import { type Envelope, readEnvelope } from './message/cloud-event.js';
import { EventReader, UnreadableMessage } from './message/event-reader.js';
import { restoreTrace } from './message/trace-context.js';
import { isSenderId } from './sender.js';
import type { Session } from './session.js';
import { SetAsideMessage } from './set-aside-message.js';
import { StoreGate } from './store-gate.js';
import type { IncomingMessage, Take } from './transport.js';

/** To store a compressed message takes several times its size in memory. A larger one stays with the broker. */
const MOST_KEPT_BYTES = 32 * 2 ** 20;

/** A message that has come, with what can be told without its data. */
interface Arrival {
  readonly message: IncomingMessage;
  readonly envelope: Envelope;
  readonly key: string | undefined;
}

/**
 * Publishes a broker's messages in the app. Its durable listener gets those that are set aside: one whose publish has
 * failed, one that only another instance can read, and the later ones of their keys.
 */
export class Receiver implements EventPlugin {
  private readonly id: string;
  private readonly wanted: EventTypes;
  private readonly sent: EventTypes | undefined;
  private readonly reader: EventReader;
  private readonly gate: StoreGate;
  private readonly link: Link<void>;
  private intake: Intake | undefined;

  constructor(
    private readonly broker: BrokerModuleOptions,
    private readonly options: ReceiveOptions,
    private readonly host: PluginHost,
    private readonly durable: DurablePort,
  ) {
    const { name = 'default', transport, send } = broker;
    this.id = `broker.${name}.receive`;
    this.wanted = new EventTypes(options.events, durable.serializer);
    this.sent = send && new EventTypes(send.events, durable.serializer);
    this.reader = new EventReader(this.wanted, options.parse, durable, host);
    this.gate = new StoreGate(this.id, durable.inquiry);
    this.link = new Link({
      listenerId: this.id,
      brokerLabel: transport.label,
      open: (session) => this.open(session),
      onObstacle: (obstacle) => durable.setObstacle(this.id, obstacle),
    });
  }

  async explore(): Promise<void> {
    const { id } = this;
    this.wanted.check(id);
    const durable = {
      key: ({ key }: SetAsideMessage): string => key ?? randomUUID(),
      retryIf: (error: unknown): boolean => !(error instanceof UnreadableMessage),
      [RECEIVES]: () => this.wanted.describe(),
    };
    const attempt = this.attempt.bind(this) as Handler;
    const listener = functionListener(id, SetAsideMessage, attempt, { id, durable } as ListenerOptions);
    this.host.replaceListeners(listener.owner, [listener]);
    if (this.durable.isWorked(id)) await this.broker.transport.load();
  }

  async bootstrap(): Promise<void> {
    if (this.durable.isWorked(this.id)) await this.link.start();
  }

  async stop(): Promise<void> {
    await this.intake?.finish();
    await this.link.close();
  }

  abort(): Promise<void> {
    return this.link.close();
  }

  private async open(session: Session): Promise<void> {
    const { transport } = this.broker;
    const subscription = { group: this.options.group, patterns: this.wanted.patterns() };
    const read = (): Promise<void> => transport.openReceiver(session, subscription, this.takeFor(session));
    await transport.subscribe?.(session, subscription);
    if (await this.gate.isOpen(session.signal)) return read();
    this.gate.whenOpen(session.signal).then(read).catch(session.end);
  }

  private takeFor(session: Session): Take {
    session.signal.throwIfAborted();
    const intake = new Intake(session, this.gate);
    const lookout = new Lookout(this.id, this.durable.inquiry, (look) => intake.persist(look));
    this.intake = intake;
    return (message) => this.take(message, intake, lookout);
  }

  private take(message: IncomingMessage, intake: Intake, lookout: Lookout): Promise<void> {
    const envelope = readEnvelope(message);
    if (this.isOwn(envelope)) return DONE;
    const { type, dataversion, partitionkey } = envelope;
    const key = partitionkey ?? (message.key || undefined);
    const isUnwanted = type !== undefined && !this.wanted.has(type);
    const looking = lookout.ask(key, isUnwanted);
    return intake.add(key, async (followsSetAside) => {
      const { isPaused, heldKeys, received } = await looking;
      if (isPaused) {
        intake.giveBack();
        throw new Error('The listener is paused.');
      }
      if (isUnwanted && !anyReceives(received, type)) return followsSetAside;
      const isHeld = followsSetAside || (key !== undefined && heldKeys.has(key));
      const failure = isHeld || this.lacks(type, dataversion) ? {} : await this.tryFirst(message, intake);
      if (failure) await this.setAside({ message, envelope, key }, failure, intake);
      return failure !== undefined;
    });
  }

  /** Resolves with nothing if the message is published. */
  private tryFirst(message: IncomingMessage, intake: Intake): Promise<{ error: unknown } | undefined> {
    return intake.persist(async () => {
      try {
        await this.publish(message);
        return undefined;
      } catch (error) {
        // None of these is the fault of the message or of a listener.
        if (intake.isEnding || this.durable.isStoreFailure(error) || isOverload(error)) throw error;
        return { error };
      }
    });
  }

  private async setAside(arrival: Arrival, failure: { error?: unknown }, intake: Intake): Promise<void> {
    const { message, envelope, key } = arrival;
    const { maxEventBytes } = this.durable;
    const kept = await SetAsideMessage.of(message, maxEventBytes);
    kept.key = key;
    if ('error' in failure) kept.noteFailure(failure.error);
    const identity = identityOf(envelope);
    const idempotencyKey = identity && `${identity} ${envelope.type}`;
    await intake.persist(async () => {
      if ((kept.gzipped?.length ?? 0) > Math.max(MOST_KEPT_BYTES, maxEventBytes)) {
        throw new Error(
          `A message of ${message.body.length} bytes is too large to store. Raise maxEventBytes, or remove it from the broker`,
        );
      }
      await this.durable.storeFor(this.id, kept, { idempotencyKey, transaction: null, [ANY_SIZE]: true });
    });
  }

  private async attempt(kept: SetAsideMessage, { attempt }: Delivery): Promise<void> {
    // Its first try counts as the first attempt, and is reported as one.
    const failure = attempt === 1 && kept.failure();
    if (failure) throw failure;
    const message = await kept.message();
    const envelope = readEnvelope(message);
    if (this.isOwn(envelope)) return;
    if (await this.isForAnotherInstance(envelope))
      throw new LeftToOthers('Only another instance can read the message.');
    try {
      await this.publish(message);
    } catch (error) {
      throw isOverload(error) ? new RetryLater(1) : error;
    }
  }

  private async publish(message: IncomingMessage): Promise<void> {
    const { envelope, event } = await this.reader.read(message);
    const options: NarrowedOptions = {
      idempotencyKey: identityOf(envelope),
      // A message is acknowledged after this, whatever becomes of a transaction that another one's listener has open.
      transaction: null,
      [PASSES_OVER]: isSenderId,
    };
    await restoreTrace(this.durable, envelope, () => this.host.context.publishEvent(event, options));
  }

  /** This service's listeners heard it when it was published. */
  private isOwn({ source, type }: Envelope): boolean {
    return type !== undefined && source === this.broker.source && this.sent?.has(type) === true;
  }

  private lacks(type: string | undefined, version: number | undefined): boolean {
    return type !== undefined && !this.wanted.has(type, version);
  }

  private async isForAnotherInstance({ type, dataversion }: Envelope): Promise<boolean> {
    if (type === undefined || !this.lacks(type, dataversion)) return false;
    const received = await this.durable.inquiry.receivedTypes(this.id);
    // If the version is too new for all, an instance that has the type says so.
    return anyReceives(received, type, this.wanted.has(type) ? dataversion : 1);
  }
}

/** Async listeners that fall behind must slow the broker down. The core's refusal has no class of its own. */
function isOverload(error: unknown): boolean {
  return error instanceof RangeError && error.message.includes('which is maxPendingEvents');
}

function identityOf({ source, id }: Envelope): string | undefined {
  return source && id ? JSON.stringify([source, id]) : undefined;
}
