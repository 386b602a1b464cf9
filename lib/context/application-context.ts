import type { Abstract, Type } from '@nestjs/common';
import type { PublishOptions } from '../events/publication.js';
import type { ApplicationEventPublisher } from './application-event-publisher.js';

/**
 * The running app, as its events see it. Inject it by type.
 *
 * @example
 * ```ts
 * if (context.isRunning()) await context.stop();
 * ```
 */
export abstract class ApplicationContext {
  /** Unique to this app. */
  abstract readonly id: string;

  /** The module's `parent` option. */
  abstract readonly parent: ApplicationContext | ApplicationEventPublisher | undefined;

  /** The same as the publisher's `publishEvent`. */
  abstract publishEvent(event: unknown, options?: PublishOptions): Promise<void>;

  /** A singleton from any module of the app. */
  abstract get<T = unknown>(token: Type<T> | Abstract<T> | string | symbol): T;

  /** True from a start to the next stop. */
  abstract isRunning(): boolean;

  /** Starts every `@Lifecycle` provider and, if the context was stopped, publishes `ContextStartedEvent`. */
  abstract start(): Promise<void>;

  /** Stops them and, if the context was running, publishes `ContextStoppedEvent`. Events are still delivered. */
  abstract stop(): Promise<void>;
}

/** A provider with this method has it called before its `onModuleInit`. */
export interface ApplicationContextAware {
  setApplicationContext(context: ApplicationContext): void;
}
