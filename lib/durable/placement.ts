import { type DurableOptions, LONGEST_DELAY_SECONDS, someRetries } from '../listeners/durable-options.js';
import { withoutUndefined } from '../support/check-options.js';
import { classNameOf, describeError } from '../support/log.js';
import type { Placement } from './store/new-delivery.js';
import { storedGroup } from './store/stored-group.js';
import { storedKey } from './store/stored-key.js';

/** Asks a listener's options about one event. An error names the listener and the option. */
export function placementOf(listenerId: string, options: DurableOptions, event: unknown): Placement {
  const { key = options.debounce?.key, delaySeconds, debounce, priority, unique, group, retries } = options;
  const textOf = (name: string, option: (event: unknown) => string): string =>
    checkedText(
      listenerId,
      name,
      askOption(listenerId, name, () => option(event)),
    );
  const numberOf = (
    name: string,
    option: DurableOptions['priority'],
    isValid: (value: number) => boolean,
    expected: string,
  ): number | undefined => {
    if (typeof option !== 'function') return option;
    const value = askOption(listenerId, name, () => option(event));
    if (typeof value === 'number' && isValid(value)) return value;
    const given = typeof value === 'number' ? value : classNameOf(value);
    throw new TypeError(`${listenerId}: "${name}" must return ${expected}, but gave ${given}.`);
  };
  const secondsOf = (name: string, option: DurableOptions['delaySeconds']): number | undefined => {
    const seconds = numberOf(
      name,
      option,
      (value) => value <= LONGEST_DELAY_SECONDS,
      `a number up to ${LONGEST_DELAY_SECONDS}`,
    );
    // A time that has passed means now.
    return seconds && Math.max(0, seconds);
  };

  const placement: Placement = withoutUndefined({
    key: key && storedKey(checkedText(listenerId, 'key', key(event))),
    ...(unique && { key: storedKey(textOf('unique', unique)), isUnique: true }),
    groupKey: group && storedGroup(textOf('group.key', group.key)),
    priority: numberOf('priority', priority, Number.isFinite, 'a finite number'),
    retries:
      typeof retries === 'function'
        ? numberOf('retries', retries, someRetries.test, someRetries.expected)
        : undefined,
  });
  if (!debounce) return { ...placement, delaySeconds: secondsOf('delaySeconds', delaySeconds) };
  const seconds = secondsOf('debounce.seconds', debounce.seconds)!;
  const maxSeconds = secondsOf('debounce.maxSeconds', debounce.maxSeconds);
  return { ...placement, delaySeconds: Math.min(seconds, maxSeconds ?? seconds), debounce: { maxSeconds } };
}

export function askOption(listenerId: string, option: string, call: () => unknown): unknown {
  try {
    return call();
  } catch (cause) {
    throw new Error(`${listenerId}: "${option}" threw: ${describeError(cause).message}`, { cause });
  }
}

function checkedText(listenerId: string, option: string, value: unknown): string {
  if (typeof value === 'string') return value;
  throw new TypeError(`${listenerId}: "${option}" must return a string, but gave ${classNameOf(value)}.`);
}
