import { clearTimeout, setImmediate, setTimeout } from 'node:timers';
import type { PluginHost } from '../context/plugin-host.js';
import type { EventPlugin } from '../core/plugin.js';
import type { DurablePort } from '../durable/durable-port.js';
import { RetryLater } from '../durable/retry-later.js';
import { ApplicationEvent } from '../events/application-event.js';
import { prototypeOf } from '../events/event-type.js';
import type { NamedEvent } from '../events/named-event.js';
import type { Delivery } from '../listeners/durable-options.js';
import { functionListener } from '../listeners/function-listener.js';
import { argumentFor, callTarget, type Handler, type Listener } from '../listeners/listener.js';
import type { BrokerModuleOptions, SendOptions } from './broker-module-options.js';
import { Link } from './link.js';
import { writeCloudEvent } from './message/cloud-event.js';
import { DataWriter } from './message/data-writer.js';
import { captureTrace } from './message/trace-context.js';
import { IN_FLIGHT, type OutgoingMessage, Refusal, type Send } from './transport.js';

const CONFIRM_SECONDS = 30;
/** So the broker has one batch to confirm while the store records the last and gives the next. */
const CONCURRENCY = 2 * IN_FLIGHT;

export function isSenderId(listenerId: string): boolean {
  return /^broker\.[\w-]+\.send$/.test(listenerId);
}

/** The durable listener that sends events to a broker. */
export class Sender implements EventPlugin {
  private readonly id: string;
  private readonly listener: Listener;
  private readonly link: Link<Send>;
  /** For each message that the broker has not confirmed, the function that puts its delivery back. */
  private readonly unconfirmed = new Set<() => void>();

  constructor(
    private readonly broker: BrokerModuleOptions,
    private readonly options: SendOptions,
    private readonly host: PluginHost,
    private readonly durable: DurablePort,
  ) {
    const { name = 'default', transport } = broker;
    this.id = `broker.${name}.send`;
    this.listener = this.makeListener();
    this.link = new Link({
      listenerId: this.id,
      brokerLabel: transport.label,
      open: (session) => transport.openSender(session),
      onObstacle: (obstacle) => this.onObstacle(obstacle),
    });
  }

  async explore(): Promise<void> {
    this.host.replaceListeners(this.listener.owner, [this.listener]);
    if (this.durable.isWorked(this.id)) await this.broker.transport.load();
  }

  async bootstrap(): Promise<void> {
    if (this.durable.isWorked(this.id)) await this.link.start();
  }

  abandon(): void {
    for (const putBack of this.unconfirmed) putBack();
  }

  close(): Promise<void> {
    this.abandon();
    return this.link.close();
  }

  abort(): Promise<void> {
    return this.close();
  }

  private makeListener(): Listener {
    const { events, key, condition } = this.options;
    const send = (event: object, delivery: Delivery): Promise<void> => this.send(event, delivery);
    const options = { id: this.id, condition, durable: { key, concurrency: CONCURRENCY } };
    const listener: Listener = {
      ...functionListener(this.id, events, send as Handler, options),
      // A listener by name gets only the payload, and a message needs the name too.
      invoke: (_payload, publication) => callTarget(listener, send, publication.bare, publication),
    };
    return listener;
  }

  private async send(event: object, { id }: Delivery): Promise<void> {
    const message = await this.messageFor(event, id);
    await this.link.start();
    const { current, obstacle } = this.link;
    if (!current || obstacle) throw new RetryLater(0);
    const { session, opened: send } = current;
    const late = (): void => session.end(new Error(`It has not confirmed a message in ${CONFIRM_SECONDS} s`));
    const timer = setTimeout(late, CONFIRM_SECONDS * 1000);
    let putBack!: () => void;
    try {
      await new Promise<void>((resolve, reject) => {
        putBack = () => reject(new RetryLater(0));
        this.unconfirmed.add(putBack);
        send(message).then(resolve, (error) =>
          error instanceof Refusal ? reject(error) : session.end(error),
        );
      });
    } finally {
      clearTimeout(timer);
      this.unconfirmed.delete(putBack);
    }
  }

  private async messageFor(event: object, id: string): Promise<OutgoingMessage> {
    const { catalog } = this.durable.serializer;
    const storedClass = catalog.classOf(prototypeOf(event));
    const type = storedClass?.name ?? (event as NamedEvent).name;
    const argument = argumentFor(this.listener, event);
    const shown = this.options.data ? await this.options.data(argument, type) : argument;
    const writer = new DataWriter(catalog, type);
    const data = storedClass ? writer.writeContent(shown) : writer.write(shown);
    // CloudEvents allows no empty key.
    const key = this.options.key?.(argument) || undefined;
    const body = writeCloudEvent({
      id,
      source: this.broker.source,
      type,
      time: event instanceof ApplicationEvent ? new Date(event.timestamp).toJSON() : undefined,
      partitionkey: key,
      ...captureTrace(this.durable),
      dataversion: storedClass?.version,
      datatypes: writer.hints,
      data,
    });
    return { id, type, key, body };
  }

  private onObstacle(obstacle: string | undefined): void {
    this.durable.setObstacle(this.id, obstacle);
    if (!obstacle) return;
    const unconfirmed = [...this.unconfirmed];
    // A moment later, so that a message for which the broker has closed the connection gets its refusal first.
    setImmediate(() => unconfirmed.forEach((putBack) => putBack()));
  }
}
