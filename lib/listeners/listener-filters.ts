import { inherits, prototypeOf } from '../events/event-type.js';
import { isThenable } from '../support/promises.js';
import type { Invoke, Listener } from './listener.js';

/** Applies `source`, `supportsSourceType` and `condition`. A listener with none of them is left as it is. */
export function filtered(listener: Listener): Listener {
  const { options, supportsSourceType } = listener;
  const { condition, source } = options;
  let { invoke } = listener;
  if (condition) invoke = when(invoke, (event) => condition(event));
  if (supportsSourceType) {
    invoke = when(invoke, (_, { wrapped }) => supportsSourceType(prototypeOf(wrapped.source).constructor));
  }
  if (source) invoke = when(invoke, (_, { wrapped }) => inherits(prototypeOf(wrapped.source), source));
  return invoke === listener.invoke ? listener : { ...listener, invoke };
}

function when(invoke: Invoke, test: Invoke): Invoke {
  return (event, publication) => {
    const passed = test(event, publication);
    if (isThenable(passed)) return passed.then((yes) => (yes ? invoke(event, publication) : undefined));
    return passed ? invoke(event, publication) : undefined;
  };
}
