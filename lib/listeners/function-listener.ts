import { aFunction, checkValue } from '../support/check-options.js';
import { checkEventTypes, checkListenerOptions, type ListenerOptions } from './listener-options.js';
import { type Listener, refuseGenerator, traced, withDelivery } from './listener.js';
import { LOWEST_PRECEDENCE } from './order.decorator.js';

export function functionListener(
  place: string,
  types: unknown,
  handler: (...args: unknown[]) => unknown,
  options: ListenerOptions,
): Listener {
  checkValue(place, 'handler', handler, aFunction);
  refuseGenerator(place, handler);
  checkListenerOptions(place, options);
  const id = options.id ?? (handler.name || 'anonymous');
  return {
    id,
    owner: handler,
    types: checkEventTypes(place, types),
    order: options.order ?? LOWEST_PRECEDENCE,
    priority: false,
    options: { ...options },
    invoke: traced(
      id,
      options.durable
        ? (event, publication) => handler(...withDelivery(event, publication))
        : (event) => handler(event),
      { target: undefined, holder: { handler }, key: 'handler' },
    ),
  };
}
