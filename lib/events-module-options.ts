import type { InjectionToken } from '@nestjs/common';
import type { ApplicationContext } from './context/application-context.js';
import type { ApplicationEventPublisher } from './context/application-event-publisher.js';
import type { EventListenerFactory } from './listeners/event-listener-factory.js';
import type { ApplicationEventMulticaster } from './multicaster/application-event-multicaster.js';
import { type MulticasterOptions, multicasterRules } from './core/multicaster-options.js';
import {
  aBoolean,
  anArrayOf,
  anObject,
  anObjectWith,
  aWholeNumber,
  type Rule,
  type Rules,
} from './support/check-options.js';

/** The options of `EventsModule.forRoot`. */
export interface EventsModuleOptions extends MulticasterOptions {
  /**
   * Database clients that we cannot find, or their injection tokens. Transactions on `pg` and `mysql2`, and those of
   * the clients among the providers, are followed without it. `[]` follows none.
   */
  readonly follow?: readonly (InjectionToken | object)[];
  /** Listener objects that are not providers. */
  readonly listeners?: readonly object[];
  /** Another app that hears each event after this one's listeners. */
  readonly parent?: ApplicationContext | ApplicationEventPublisher;
  /** A multicaster to use in place of a new `SimpleApplicationEventMulticaster`. It serves one app. */
  readonly multicaster?: ApplicationEventMulticaster;
  /** Asked in order for each decorated method of a provider. */
  readonly listenerFactories?: readonly EventListenerFactory[];
  /** Publish `RequestHandledEvent` after each HTTP request. */
  readonly requestEvents?: boolean;
  /** Log one warning for each class or name that is published and that no listener hears, here or on another instance. */
  readonly warnUnheard?: boolean;
  /** The total time that shutdown waits for listeners. By default it is 10,000, and a durable attempt gets its own timeout. */
  readonly shutdownTimeoutMs?: number;
}

export const OPTIONS = Symbol('EventsModuleOptions');

const aTokenOrClient: Rule = {
  expected: 'a database client or its injection token',
  test: (value) => value !== null && ['object', 'function', 'string', 'symbol'].includes(typeof value),
};

export const moduleRules: Rules<EventsModuleOptions> = {
  ...multicasterRules,
  follow: anArrayOf(aTokenOrClient),
  listeners: anArrayOf(anObject),
  parent: anObjectWith('publishEvent'),
  multicaster: anObjectWith('multicastEvent', 'addApplicationListener'),
  listenerFactories: anArrayOf(anObjectWith('supportsMethod', 'createApplicationListener')),
  requestEvents: aBoolean,
  warnUnheard: aBoolean,
  shutdownTimeoutMs: aWholeNumber(0),
};
