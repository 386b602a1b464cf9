export type { BrokerModuleOptions } from './broker-module-options.js';
export { BrokerModule } from './broker.module.js';
export type { MessageAttributes } from './message/cloud-event.js';
export { type InMemoryBroker, inMemoryBroker } from './transports/in-memory.js';
export { kafka, type KafkaOptions } from './transports/kafka.js';
export { natsJetStream, type NatsJetStreamOptions } from './transports/nats-jet-stream.js';
export { rabbitMq, type RabbitMqOptions } from './transports/rabbit-mq.js';
