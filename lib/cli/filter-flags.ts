import type { WrongFieldError } from '../durable/admin/admin-errors.js';
import type { EventFilter, EventState } from '../durable/stored-events.js';
import { withoutUndefined } from '../support/check-options.js';
import { type Flags, UsageError } from './flags.js';

export const FILTER_FLAGS = ['listener', 'event', 'key', 'state', 'error', 'older-than'] as const;

const SECONDS_IN: Readonly<Record<string, number>> = { '': 1, s: 1, m: 60, h: 3600, d: 86_400 };

/** For the fields that are typed in another way than a program gives them. */
const ADVICE: Readonly<Record<string, string>> = {
  id: 'An id is the UUID that "list" and "failed" show. For a listener, use --listener.',
  error: '--error must be a fingerprint, which the command "errors" shows.',
  olderThanSeconds: '--older-than must be a number of seconds, or an age such as 10m, 2h or 7d.',
};

/** It has only the parts that were given, and is not checked yet. */
export function filterOf(flags: Flags): EventFilter {
  const { listener: listenerId, event: eventName, key, error, 'older-than': age } = flags;
  const olderThanSeconds = age === undefined ? undefined : secondsOf(age);
  const state = flags.state as EventState | undefined;
  return withoutUndefined({ listenerId, eventName, key, state, error, olderThanSeconds });
}

/** Tells the mistake by its flag. The value is left out, since it may hold a password. */
export function usageErrorFor({ field, expected }: WrongFieldError): UsageError {
  return new UsageError(ADVICE[field] ?? `--${field} must be ${expected}.`);
}

function secondsOf(age: string): number {
  const [, amount, unit = ''] = /^(\d+(?:\.\d+)?)([smhd]?)$/.exec(age) ?? [];
  return Number(amount) * SECONDS_IN[unit]!;
}
