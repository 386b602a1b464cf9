// Compiled by types.spec.ts, never run. Each `@ts-expect-error` line must fail to compile.
import {
  ApplicationEventMulticaster,
  type Delivery,
  type DurableListenerOptions,
  type EventOf,
  type EventType,
  type EventTypes,
  type ListenerOptions,
  NamedEvent,
  type ObserveOptions,
  OnApplicationEvent,
  SimpleApplicationEventMulticaster,
} from 'nestjs-context-events';
import type { RecordedEvents } from 'nestjs-context-events/testing';
import type { Observable } from 'rxjs';

type Placed = { id: string; total: number };
type Paid = { id: string; card: string };
type Added = { sku: string };

declare module 'nestjs-context-events' {
  interface NamedEvents {
    'order.placed': Placed;
    'order.paid': Paid;
    'order.line.added': Added;
    'day.ended': undefined;
    [name: `user.${string}.seen`]: Date;
  }
}

type Same<A, B> = (<T>() => T extends A ? 1 : 2) extends <T>() => T extends B ? 1 : 2 ? true : false;
declare function is<Expected>(): <Actual>(value: Actual, proof: Same<Actual, Expected>) => boolean;
declare const text: string;

export const events: NamedEvent[] = [
  new NamedEvent('order.placed', { id: '1', total: 2 }),
  new NamedEvent('day.ended'),
  new NamedEvent(`user.${text}.seen`, new Date()),
  new NamedEvent('undeclared'),
  new NamedEvent('undeclared', 1),
  new NamedEvent(text, 1),
];
is<Placed>()(new NamedEvent('order.placed', { id: '1', total: 2 }).payload, true);
// @ts-expect-error a wrong payload
new NamedEvent('order.placed', { id: 1, total: 2 });
// @ts-expect-error the payload of another name
new NamedEvent('order.placed', { id: '1', card: '' });
// @ts-expect-error no payload
new NamedEvent('order.placed');
// @ts-expect-error a wrong payload for a name that is made at run time
new NamedEvent(`user.${text}.seen`, 1);

export class Fits {
  @OnApplicationEvent('order.placed') exact(_payload: Placed) {}
  @OnApplicationEvent('order.*') shared(_payload: { id: string }) {}
  @OnApplicationEvent(['order.paid', Date]) mixed(_event: Paid | Date) {}
  @OnApplicationEvent('undeclared') anyType(_payload: Added) {}
  @OnApplicationEvent(text) atRunTime(_payload: Added) {}
  @OnApplicationEvent(NamedEvent) whole(_event: NamedEvent) {}
  @OnApplicationEvent('order.*', { id: 'a', durable: { key: ({ id }) => id } })
  durable(_payload: Placed | Paid, _delivery: Delivery) {}
  @OnApplicationEvent('undeclared', { id: 'b', durable: { key: (payload: Added) => payload.sku } })
  undeclaredKey(_payload: Added, _delivery: Delivery) {}
}

export class DoesNotFit {
  // @ts-expect-error another payload
  @OnApplicationEvent('order.placed') other(_payload: Paid) {}
  // @ts-expect-error one of the names that the pattern matches
  @OnApplicationEvent('order.*') half(_payload: Placed) {}
  // @ts-expect-error ** also matches order.line.added
  @OnApplicationEvent('order.**') deep(_payload: { id: string }) {}
  // @ts-expect-error the event in place of its payload
  @OnApplicationEvent('order.placed') whole(_event: NamedEvent) {}
  // @ts-expect-error a second parameter that nothing fills
  @OnApplicationEvent('undeclared') extra(_payload: Added, _more: string) {}
  // @ts-expect-error a condition for another payload
  @OnApplicationEvent('order.placed', { condition: (payload: Paid) => !payload.card }) condition() {}
}

declare const multicaster: ApplicationEventMulticaster;
multicaster.on('order.*', (payload) => is<Placed | Paid>()(payload, true));
multicaster.on('**.added', (payload) => is<Added>()(payload, true));
multicaster.on('order.paid.**', (payload) => is<Paid>()(payload, true));
multicaster.on('user.*.seen', (payload) => is<Date>()(payload, true));
multicaster.on('undeclared', (payload) => is<unknown>()(payload, true));
multicaster.on('undeclared', (payload: Added) => payload.sku);
multicaster.on('order.paid', (payload, { attempt }) => payload.card + attempt, { durable: true, id: 'a' });
multicaster.on(NamedEvent, ({ name, payload }) => is<string>()(name, true) && is<unknown>()(payload, true));
is<Observable<Paid>>()(multicaster.observe('order.paid'), true);
// @ts-expect-error another payload
multicaster.on('order.placed', (payload: Paid) => payload);

declare const recorded: RecordedEvents;
is<Paid[]>()(recorded.ofType('order.paid'), true);

// Code that knows only classes.
export function classesOf(types: EventTypes): readonly EventType[] {
  return typeof types === 'function' ? [types] : types;
}

export abstract class FromScratch extends ApplicationEventMulticaster {
  abstract override on<const T extends EventTypes>(
    types: T,
    handler: (event: EventOf<T>, delivery: Delivery) => unknown,
    options: DurableListenerOptions<EventOf<T>>,
  ): () => void;
  abstract override on<const T extends EventTypes>(
    types: T,
    handler: (event: EventOf<T>) => unknown,
    options?: ListenerOptions<EventOf<T>>,
  ): () => void;
  abstract override observe<const T extends EventTypes>(
    types: T,
    options?: ObserveOptions<EventOf<T>>,
  ): Observable<EventOf<T>>;
}

export class Extended extends SimpleApplicationEventMulticaster {
  override on(types: EventTypes, handler: (...args: any[]) => unknown, options?: ListenerOptions<any>) {
    return super.on(types, handler, options);
  }
  override observe<const T extends EventTypes>(types: T): Observable<EventOf<T>> {
    return super.observe(types);
  }
}
