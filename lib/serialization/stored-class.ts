import type { EventType } from '../events/event-type.js';
import type { Rule } from '../support/check-options.js';

export type Fields = Record<string, unknown>;

/** A class that has a stored name, from `@DurableEvent` or from a codec. */
export interface StoredClass {
  readonly name: string;
  readonly version: number;
  readonly type: EventType<object>;
  readonly isCodec: boolean;
  readonly upgrade?: (fields: Fields, storedVersion: number) => unknown;
  readonly encode?: (value: object) => unknown;
  readonly decode?: (stored: unknown) => unknown;
}

export const aStoredName: Rule = {
  expected: 'a name of printable text',
  test: (name) => typeof name === 'string' && /^[^\p{Cc}\p{Cs}]+$/u.test(name),
};
