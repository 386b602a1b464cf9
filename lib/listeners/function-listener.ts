import { aFunction, checkValue } from '../support/check-options.js';
import { checkListenerOptions, type ListenerOptions, readInterest } from './listener-options.js';
import { callTarget, type Handler, type Invoke, type Listener, refuseGenerator } from './listener.js';
import { LOWEST_PRECEDENCE } from './order-decorator.js';

export function functionListener(
  place: string,
  events: unknown,
  handler: Handler,
  options: ListenerOptions,
): Listener {
  checkValue(place, 'handler', handler, aFunction);
  refuseGenerator(place, handler);
  checkListenerOptions(place, options);
  const { types, patterns } = readInterest(place, events);
  const invoke: Invoke = (event, publication) => callTarget(listener, handler, event, publication);
  const listener: Listener = {
    id: options.id ?? (handler.name || 'anonymous'),
    owner: handler,
    types,
    patterns,
    order: options.order ?? LOWEST_PRECEDENCE,
    priority: false,
    options: { ...options },
    invoke,
    plainInvoke: invoke,
  };
  return listener;
}
