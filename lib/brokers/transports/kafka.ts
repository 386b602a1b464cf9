import { aName, anArrayOf, anObject, type Rule } from '../../support/check-options.js';
import { checkSecretOptions } from '../checks.js';
import type { Transport } from '../transport.js';
import { openReceiver } from './kafka/consumer.js';
import { loadKafkaJs } from './kafka/library.js';
import { openSender } from './kafka/producer.js';

/** The options of `kafka`. */
export interface KafkaOptions {
  /** Such as `['host:9092']`. */
  readonly brokers: readonly string[];
  /** The one topic of all events. The default is `'events'`. */
  readonly topic?: string;
  /** The options of kafkajs's `new Kafka()`, such as `ssl`, `sasl` and `clientId`. */
  readonly clientOptions?: object;
}

const someAddresses: Rule = {
  expected:
    'an array of addresses such as \'host:9092\', with no log-in: give that as "sasl" in "clientOptions"',
  test: (value) => anArrayOf(aName).test(value) && /^[^@]+$/.test((value as string[]).join()),
};
const rules = { brokers: someAddresses, topic: aName, clientOptions: anObject };

/** Kafka, with one topic and a consumer group for each group. It needs the package `kafkajs`. */
export function kafka(options: KafkaOptions): Transport {
  checkSecretOptions('kafka()', options, rules, ['brokers']);
  const { brokers, topic = 'events', clientOptions } = options;
  const target = { brokers, topic, clientOptions };
  return {
    label: `Kafka at ${brokers.join(', ')}`,
    load: loadKafkaJs,
    openSender: (session) => openSender(session, target),
    openReceiver: (session, { group }, take) => openReceiver(session, target, group, take),
  };
}
