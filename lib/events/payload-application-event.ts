import { ApplicationEvent } from './application-event.js';

/**
 * How listeners for `ApplicationEvent`, or for this class, receive a published value that is no
 * `ApplicationEvent`.
 *
 * @example
 * ```ts
 * multicaster.on(PayloadApplicationEvent, (event) => console.log(event.payload));
 * ```
 */
export class PayloadApplicationEvent<T = unknown> extends ApplicationEvent {
  constructor(
    source: object,
    /** The published value. */
    readonly payload: T,
  ) {
    super(source);
  }
}
