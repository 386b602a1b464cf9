import { BuiltInEvent } from '../events/built-in-event.js';
import type { ApplicationContext } from './application-context.js';

/**
 * The base class of the four context events. A parent hears those of its children too.
 *
 * @example
 * ```ts
 * multicaster.on(ApplicationContextEvent, (event) => console.log(event.context.id));
 * ```
 */
export abstract class ApplicationContextEvent extends BuiltInEvent {
  constructor(context: ApplicationContext) {
    super(context);
  }

  /** The context that the event is about. */
  get context(): ApplicationContext {
    return this.source as ApplicationContext;
  }
}

/** Every `onModuleInit` has run, and the held events are delivered. */
export class ContextRefreshedEvent extends ApplicationContextEvent {}

/** Every `onApplicationBootstrap` has run, or `start()` was called, and the `@Lifecycle` providers are started. */
export class ContextStartedEvent extends ApplicationContextEvent {}

/** The `@Lifecycle` providers are stopped. At shutdown this comes before any `onModuleDestroy`. */
export class ContextStoppedEvent extends ApplicationContextEvent {
  constructor(
    context: ApplicationContext,
    /** The process signal that began the shutdown, if one did. */
    readonly signal?: string,
  ) {
    super(context);
  }
}

/** The server is closed, and no `onApplicationShutdown` has run yet. */
export class ContextClosedEvent extends ApplicationContextEvent {
  constructor(
    context: ApplicationContext,
    /** The process signal that began the shutdown, if one did. */
    readonly signal?: string,
  ) {
    super(context);
  }
}
