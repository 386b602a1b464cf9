import type { PublishOptions } from '../events/publication.js';

/**
 * Publishes events to the app's listeners. Inject it by type.
 *
 * @example
 * ```ts
 * await this.publisher.publishEvent(new OrderPlaced(this, order.id));
 * ```
 */
export abstract class ApplicationEventPublisher {
  /**
   * Runs the matching listeners one after another, then hands the event to the parent. Listeners that return no
   * promise have run when the call returns. Before the app is refreshed, the event is held and the promise
   * resolves at once. Never throws: it rejects.
   */
  abstract publishEvent(event: unknown, options?: PublishOptions): Promise<void>;

  /** The same delivery for a caller that cannot wait. Failures go to the error handler or the log. */
  abstract publishAndForget(event: unknown): void;
}

/** A provider with this method has it called before its `onModuleInit`. */
export interface ApplicationEventPublisherAware {
  setApplicationEventPublisher(publisher: ApplicationEventPublisher): void;
}
