import type { EventOf, EventType } from '../events/event-type.js';
import { readInterest } from '../listeners/listener-options.js';
import { aFunction, aName, anObject, anObjectWith, type Rule } from '../support/check-options.js';
import { aPlainName, checkSecretOptions } from './checks.js';
import type { MessageAttributes } from './message/cloud-event.js';
import type { Transport } from './transport.js';

export type EventList = readonly (EventType | string)[];

/** The options of `BrokerModule`. Give `send`, `receive` or both. */
export interface BrokerModuleOptions<Sent extends EventList = EventList> {
  /** Tells two brokers of one app apart. It is part of the listeners' ids, so it must last. The default is `'default'`. */
  readonly name?: string;
  /** `rabbitMq()`, `natsJetStream()`, `kafka()` or `inMemoryBroker()`. */
  readonly transport: Transport;
  /** The CloudEvents `source` of what this app sends, such as `'/shop'`. Each service needs its own. */
  readonly source?: string;
  /** What goes out. The functions get what a listener would: the event, or the payload of a named one. */
  readonly send?: {
    /** Classes with `@DurableEvent`, names and patterns. */
    readonly events: Sent;
    /** Events with the same key arrive in order. */
    key?(this: void, event: EventOf<Sent>): string;
    /** Only the events for which this is true go out. */
    condition?(this: void, event: EventOf<Sent>): boolean | Promise<boolean>;
    /** What others may see of the event. By default they see all its fields. */
    data?(this: void, event: EventOf<Sent>, type: string): unknown;
  };
  /** What comes in, and is published in this app. */
  readonly receive?: {
    /** The instances of one group share the messages. Each group gets all of them. */
    readonly group: string;
    /** Classes with `@DurableEvent`, names and patterns. */
    readonly events: EventList;
    /** Checks a message's data. What it returns, if anything, replaces the data. If it throws, the message is set aside. */
    parse?(this: void, data: unknown, type: string, attributes: MessageAttributes): unknown;
  };
}

export type SendOptions = NonNullable<BrokerModuleOptions['send']>;
export type ReceiveOptions = NonNullable<BrokerModuleOptions['receive']>;

const PLACE = 'BrokerModule';

const aList: Rule = { expected: 'an array of classes, names and patterns', test: Array.isArray };
const aTransport: Rule = {
  expected: 'the result of rabbitMq(), natsJetStream(), kafka() or inMemoryBroker()',
  test: anObjectWith('openSender', 'openReceiver').test,
};
const aSource: Rule = {
  expected: "a URI or a path, such as '/shop'",
  test: (value) => aName.test(value) && /^[\w\-.~:/?#[\]@!$&'()*+,;=%]+$/.test(value as string),
};

const rules = { name: aPlainName, transport: aTransport, source: aSource, send: anObject, receive: anObject };
const sendRules = { events: aList, key: aFunction, condition: aFunction, data: aFunction };
const receiveRules = { group: aPlainName, events: aList, parse: aFunction };

export function checkBrokerOptions(options: BrokerModuleOptions): void {
  checkSecretOptions(PLACE, options, rules, options?.send ? ['transport', 'source'] : ['transport']);
  const { send, receive } = options;
  if (!send && !receive)
    throw new TypeError(`${PLACE}: it has nothing to do. Give "send", "receive" or both.`);
  if (send) {
    checkSecretOptions(`${PLACE}, "send"`, send, sendRules, ['events']);
    readInterest(`${PLACE}, "send"`, send.events);
  }
  if (receive) {
    checkSecretOptions(`${PLACE}, "receive"`, receive, receiveRules, ['group', 'events']);
    readInterest(`${PLACE}, "receive"`, receive.events);
  }
}
