export type { Delivery } from '../listeners/durable-options.js';
export { DurableEvent, type DurableEventOptions } from '../serialization/durable-event-decorator.js';
export type { EventCodec } from '../serialization/event-codec.js';
export type { ContextPropagator } from './propagation/context-propagator.js';
export { DeliveryFailed } from './delivery-failed.js';
export { DurableEventsModule } from './durable-events.module.js';
export type { ConnectionSettings, DurableEventsModuleOptions } from './durable-module-options.js';
export {
  type Counts,
  type DeliveryStatus,
  EventPublications,
  type FailedPublication,
  type FailedQuery,
  type PublicationCounts,
  type Selection,
  type SubmitOptions,
  type WaitOptions,
} from './event-publications.js';
export type { SqlExecutor } from '../orms/sql-executor.js';
export type { ActivityMinute, ActivityQuery, HistoryQuery, KeptDelivery } from './records.js';
export { RetryLater } from './retry-later.js';
export type {
  ErrorGroup,
  EventDetails,
  EventFilter,
  EventQuery,
  EventState,
  EventSummary,
} from './stored-events.js';
