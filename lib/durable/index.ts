export type { Delivery } from '../listeners/durable-options.js';
export { DurableEvent } from './durable-event.decorator.js';
export { DurableEventsModule } from './durable-events.module.js';
export type { DurableEventsModuleOptions } from './durable-module.options.js';
export { EventPublications, type FailedPublication, type PublicationCounts } from './event-publications.js';
