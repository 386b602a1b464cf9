import { Observable, ReplaySubject, takeUntil } from 'rxjs';
import type { EventOf, EventTypes } from '../events/event-type.js';
import type { PublishOptions } from '../events/publication.js';
import type { SmartApplicationListener } from '../listeners/application-listener.js';
import type { Delivery } from '../listeners/durable-options.js';
import { functionListener } from '../listeners/function-listener.js';
import { filtered } from '../listeners/listener-filters.js';
import {
  checkEventTypes,
  type DurableListenerOptions,
  type ListenerOptions,
} from '../listeners/listener-options.js';
import type { Listener } from '../listeners/listener.js';
import { readListenerObject } from '../listeners/listener.reader.js';
import { checkOptions, given } from '../support/check-options.js';
import { attempt } from '../support/promises.js';
import { ApplicationEventMulticaster } from './application-event.multicaster.js';
import { DeliveryEngine } from './delivery.engine.js';
import {
  describeEvents,
  describeListener,
  type EventDescription,
  type ListenerDescription,
} from './listener-description.js';
import type { MulticasterHost } from './multicaster-host.js';
import { type MulticasterOptions, multicasterRules } from './multicaster-options.js';

// Symbols, so that the two are no part of the public class and cannot clash with a subclass's members.
const ENGINE = Symbol('engine');
const CLOSED = Symbol('closed');

/**
 * The default multicaster. It also works with no Nest app.
 *
 * @example
 * ```ts
 * const multicaster = new SimpleApplicationEventMulticaster();
 * multicaster.on(String, (text) => console.log(text));
 * await multicaster.multicastEvent('hello');
 * ```
 */
export class SimpleApplicationEventMulticaster extends ApplicationEventMulticaster {
  private [ENGINE]: DeliveryEngine;
  private readonly [CLOSED] = new ReplaySubject<void>(1);

  constructor(options: MulticasterOptions = {}) {
    super();
    checkOptions(new.target.name, options, multicasterRules);
    const host: MulticasterHost = {
      source: this,
      publish: (event, options) => attempt(() => this.multicastEvent(event, options)),
      detach: (task) => task(),
      wrap: wrapWithNoApp,
    };
    this[ENGINE] = new DeliveryEngine(new.target.name, host, options);
  }

  on<const T extends EventTypes>(
    types: T,
    handler: (event: EventOf<T>, delivery: Delivery) => unknown,
    options: DurableListenerOptions<EventOf<T>>,
  ): () => void;
  on<const T extends EventTypes>(
    types: T,
    handler: (event: EventOf<T>) => unknown,
    options?: ListenerOptions<EventOf<T>>,
  ): () => void;
  on(
    types: EventTypes,
    handler: (...args: never[]) => unknown,
    options: ListenerOptions<never> = {},
  ): () => void {
    const untyped = handler as (...args: unknown[]) => unknown;
    const listener = this[ENGINE].add(functionListener('on()', types, untyped, options as ListenerOptions));
    return () => this[ENGINE].remove([listener]);
  }

  addApplicationListener(listener: SmartApplicationListener | object): void {
    for (const each of readListenerObject('addApplicationListener()', listener)) this[ENGINE].add(each);
  }

  removeApplicationListener(listener: object): void {
    this[ENGINE].removeOwner(listener);
  }

  removeApplicationListeners(predicate: (listener: ListenerDescription) => boolean): void {
    const { registry, settings } = this[ENGINE];
    this[ENGINE].remove(registry.all().filter((each) => predicate(describeListener(each, settings.async))));
  }

  removeAllListeners(): void {
    this[ENGINE].remove(this[ENGINE].registry.all());
  }

  multicastEvent(event: unknown, options?: PublishOptions): Promise<void> {
    return this[ENGINE].multicast(event, options);
  }

  observe<const T extends EventTypes>(types: T): Observable<EventOf<T>> {
    checkEventTypes('observe()', types);
    return new Observable<EventOf<T>>((subscriber) => {
      const next = (event: unknown): void => subscriber.next(event as EventOf<T>);
      const listener = this[ENGINE].add({
        ...functionListener('observe()', types, next, { id: 'observe()', async: false }),
        dispose: () => subscriber.complete(),
      });
      return () => this[ENGINE].remove([listener]);
    }).pipe(takeUntil(this[CLOSED]));
  }

  whenIdle(): Promise<void> {
    return this[ENGINE].guard.activities.whenIdle();
  }

  describeListeners(): EventDescription[] {
    return describeEvents(this[ENGINE]);
  }
}

function wrapWithNoApp(listener: Listener): Listener {
  if (!listener.options.phase && !listener.options.durable) return filtered(listener);
  throw new TypeError(
    `${listener.id}: "phase" and "durable" need an app. Add the listener to an app's multicaster.`,
  );
}

/** Makes a multicaster serve an app. It keeps its listeners, and its options where the app gives none. */
export function adopt(
  place: string,
  multicaster: SimpleApplicationEventMulticaster,
  host: MulticasterHost,
  options: MulticasterOptions,
): { engine: DeliveryEngine; close: () => void } {
  const own = multicaster[ENGINE];
  if (!(own.host.source instanceof SimpleApplicationEventMulticaster)) {
    throw new Error(
      `${place}: this multicaster belongs to another app. Make a new one in forRootAsync's factory.`,
    );
  }
  multicaster[ENGINE] = new DeliveryEngine(place, host, { ...own.settings, ...given(options) }, own.registry);
  return { engine: multicaster[ENGINE], close: () => multicaster[CLOSED].next() };
}
