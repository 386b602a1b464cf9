export {
  ApplicationFailedEvent,
  ApplicationPreparedEvent,
  ApplicationReadyEvent,
  ApplicationStartedEvent,
  ApplicationStartingEvent,
} from './boot/boot-events.js';
export { runApplication, type RunOptions } from './boot/run-application.js';
export { ApplicationContext, type ApplicationContextAware } from './context/application-context.js';
export {
  ApplicationEventPublisher,
  type ApplicationEventPublisherAware,
} from './context/application-event-publisher.js';
export {
  ApplicationContextEvent,
  ContextClosedEvent,
  ContextRefreshedEvent,
  ContextStartedEvent,
  ContextStoppedEvent,
} from './context/context-events.js';
export { Lifecycle, type LifecycleOptions } from './context/lifecycle-decorator.js';
export type { EventListenerFactory, ListenerMethod } from './listeners/event-listener-factory.js';
export type { EventsModuleOptions } from './events-module-options.js';
export { EventsModule } from './events.module.js';
export { ApplicationEvent } from './events/application-event.js';
export type { EventOf, EventType, EventTypes } from './events/event-type.js';
export { NamedEvent } from './events/named-event.js';
export type { NamedEvents } from './events/named-events.js';
export { PayloadApplicationEvent } from './events/payload-application-event.js';
export type { PublishOptions } from './events/publication.js';
export type { PoolOptions, TaskExecutor } from './executor/task-executor.js';
export type { ApplicationListener, SmartApplicationListener } from './listeners/application-listener.js';
export type { Delivery, DurableOptions } from './listeners/durable-options.js';
export type {
  DurableListenerOptions,
  ListenerOptions,
  ObserveOptions,
} from './listeners/listener-options.js';
export { type ListenerDecorator, OnApplicationEvent } from './listeners/on-application-event-decorator.js';
export { HIGHEST_PRECEDENCE, LOWEST_PRECEDENCE, Order, PriorityOrder } from './listeners/order-decorator.js';
export { TransactionPhase } from './listeners/transaction-phase.js';
export { ApplicationEventMulticaster } from './multicaster/application-event-multicaster.js';
export type { EventDescription, ListenerDescription } from './multicaster/listener-description.js';
export type {
  DeliveryAttempt,
  ErrorContext,
  ErrorHandler,
  MulticasterOptions,
} from './core/multicaster-options.js';
export { renderMermaid } from './multicaster/render-mermaid.js';
export { SimpleApplicationEventMulticaster } from './multicaster/simple-application-event-multicaster.js';
export type { AsyncOptions, OptionsFactory } from './support/async-options.js';
export { EventTransactions, type TransactionOptions } from './transactions/event-transactions.js';
export { RequestHandledEvent, WebServerInitializedEvent } from './web/web-events.js';
