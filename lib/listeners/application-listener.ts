import type { EventType } from '../events/event-type.js';

/**
 * A class that listens with one method. Name its events with `@OnApplicationEvent` on the class.
 *
 * @example
 * ```ts
 * @OnApplicationEvent(OrderPlaced)
 * class Audit implements ApplicationListener<OrderPlaced> {
 *   onApplicationEvent(event: OrderPlaced) {}
 * }
 * ```
 */
export interface ApplicationListener<E = unknown> {
  onApplicationEvent(event: E): unknown;
}

/**
 * A listener that chooses its events in code, and needs no decorator.
 *
 * @example
 * ```ts
 * class Audit implements SmartApplicationListener {
 *   supportsEventType(type: EventType) { return audited.has(type); }
 *   onApplicationEvent(event: unknown) {}
 * }
 * ```
 */
export interface SmartApplicationListener<E = unknown> extends ApplicationListener<E> {
  /** Asked once for each event class, and again after the listeners have changed. */
  supportsEventType(type: EventType): boolean;
  /** Asked for each event, with the class of its source. */
  supportsSourceType?(type: EventType): boolean;
}
