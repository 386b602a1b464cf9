import { Observable } from 'rxjs';
import { type CoreOwner, EventCore } from '../core/event-core.js';
import { type MulticasterOptions, multicasterRules } from '../core/multicaster-options.js';
import type { EventNames, EventOf, EventTypes } from '../events/event-type.js';
import { type PublishOptions, publishRules } from '../events/publication.js';
import type { SmartApplicationListener } from '../listeners/application-listener.js';
import type { Delivery } from '../listeners/durable-options.js';
import { functionListener } from '../listeners/function-listener.js';
import {
  checkObserveOptions,
  type DurableListenerOptions,
  type ListenerOptions,
  type ObserveOptions,
  readInterest,
} from '../listeners/listener-options.js';
import { readListenerObject } from '../listeners/listener-reader.js';
import type { Handler } from '../listeners/listener.js';
import { checkOptions, checkValue, withoutUndefined } from '../support/check-options.js';
import { attempt } from '../support/promises.js';
import { tracingPlugins } from '../tracing/tracing-plugins.js';
import { ApplicationEventMulticaster } from './application-event-multicaster.js';
import {
  describeEvents,
  describeListener,
  type EventDescription,
  type ListenerDescription,
} from './listener-description.js';
import { StreamEnder } from './stream-ender.js';

// Symbols, so that the two are no part of the public class and cannot clash with a subclass's members.
const CORE = Symbol('core');
const STREAMS = Symbol('streams');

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
  private [CORE]: EventCore;
  private readonly [STREAMS] = new StreamEnder();

  constructor(options: MulticasterOptions = {}) {
    super();
    checkOptions(new.target.name, options, multicasterRules);
    const publish: CoreOwner['publish'] = (event, options) =>
      attempt(() => this.multicastEvent(event, options));
    this[CORE] = new EventCore(new.target.name, { isApp: false, source: this, publish }, options);
    for (const plugin of tracingPlugins) this[CORE].use(plugin);
  }

  on<const T extends EventNames, Payload = unknown>(
    names: T,
    handler: (payload: EventOf<T, Payload>, delivery: Delivery) => unknown,
    options: DurableListenerOptions<EventOf<T, Payload>>,
  ): () => void;
  on<const T extends EventNames, Payload = unknown>(
    names: T,
    handler: (payload: EventOf<T, Payload>) => unknown,
    options?: ListenerOptions<EventOf<T, Payload>>,
  ): () => void;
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
    types: EventTypes | EventNames,
    handler: (...args: never[]) => unknown,
    options: ListenerOptions<never> = {},
  ): () => void {
    const listener = this[CORE].add(
      functionListener('on()', types, handler as Handler, options as ListenerOptions),
    );
    return () => this[CORE].remove([listener]);
  }

  addApplicationListener(listener: SmartApplicationListener | object): void {
    for (const each of readListenerObject('addApplicationListener()', listener)) this[CORE].add(each);
  }

  removeApplicationListener(listener: object): void {
    this[CORE].remove(this[CORE].registry.ownedBy(listener));
  }

  removeApplicationListeners(predicate: (listener: ListenerDescription) => boolean): void {
    const { registry, settings } = this[CORE];
    this[CORE].remove(registry.all().filter((each) => predicate(describeListener(each, settings.async))));
  }

  removeAllListeners(): void {
    this[CORE].remove(this[CORE].registry.all());
  }

  multicastEvent(event: unknown, options?: PublishOptions): Promise<void> {
    if (options?.idempotencyKey === undefined) return this[CORE].multicast(event, options);
    return attempt(() => {
      checkValue('multicastEvent()', 'idempotencyKey', options.idempotencyKey, publishRules.idempotencyKey);
      return this[CORE].multicast(event, options);
    });
  }

  observe<const T extends EventNames, Payload = unknown>(
    names: T,
    options?: ObserveOptions<EventOf<T, Payload>>,
  ): Observable<EventOf<T, Payload>>;
  observe<const T extends EventTypes>(types: T, options?: ObserveOptions<EventOf<T>>): Observable<EventOf<T>>;
  observe(types: EventTypes | EventNames, options: ObserveOptions<never> = {}): Observable<unknown> {
    readInterest('observe()', types);
    checkObserveOptions('observe()', options as ObserveOptions);
    const listenerOptions = { ...(options as ObserveOptions), id: 'observe()', async: false };
    const events = new Observable((subscriber) => {
      const next = (event: unknown): void => subscriber.next(event);
      const listener = this[CORE].add({
        ...functionListener('observe()', types, next, listenerOptions),
        dispose: () => subscriber.complete(),
      });
      return () => this[CORE].remove([listener]);
    });
    return this[STREAMS].untilEnd(events);
  }

  whenIdle(): Promise<void> {
    return this[CORE].guard.activities.whenIdle();
  }

  describeListeners(): EventDescription[] {
    return describeEvents(this[CORE]);
  }
}

/** Makes a multicaster serve an app. It keeps its listeners, and its options where the app gives none. */
export function adopt(
  place: string,
  multicaster: SimpleApplicationEventMulticaster,
  owner: CoreOwner,
  options: MulticasterOptions,
): EventCore {
  const own = multicaster[CORE];
  if (own.owner.isApp) {
    throw new Error(
      `${place}: this multicaster belongs to another app. Make a new one in forRootAsync's factory.`,
    );
  }
  const settings = { ...own.settings, ...withoutUndefined(options) };
  multicaster[CORE] = new EventCore(place, owner, settings, own.registry);
  multicaster[CORE].use(multicaster[STREAMS]);
  return multicaster[CORE];
}
