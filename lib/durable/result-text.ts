import type { EventSerializer } from '../serialization/event-serializer.js';
import { toPlainData } from '../serialization/plain-data.js';
import { describeError } from '../support/log.js';
import { toAscii } from '../support/to-ascii.js';

const MOST_PROGRESS_BYTES = 10_000;

/** The JSON in the `value` of a result or progress record. */
type StoredValue = { readonly body: string } | { readonly refusal: string };

/** What a listener has returned. It never throws: the listener has succeeded, so a refusal is stored in the value's place. */
export function writeResult(value: unknown, serializer: EventSerializer): string | null {
  if (value === undefined) return null;
  try {
    return asText({ body: serializer.writeValue(value, 'result') });
  } catch (error) {
    return asText({ refusal: describeError(error).message });
  }
}

/** Throws if the value cannot be stored, or is not small. */
export function writeProgress(value: unknown, serializer: EventSerializer): string {
  const body = serializer.writeValue(value, 'progress');
  if (Buffer.byteLength(body) <= MOST_PROGRESS_BYTES) return asText({ body });
  throw new RangeError(
    `Cannot store progress: it takes over ${MOST_PROGRESS_BYTES} bytes. Report a count or a step, and return the rest as the result.`,
  );
}

/** A result or a progress. Throws if it was not stored, or if this instance lacks one of its classes. */
export function readValue(text: string | null, serializer: EventSerializer): unknown {
  if (text === null) return undefined;
  const stored = JSON.parse(text) as StoredValue;
  if ('refusal' in stored) throw new TypeError(stored.refusal);
  return serializer.readValue(stored.body);
}

/** The same in the form of `toPlainData`, which needs no class. */
export function plainValueOf(text: string): unknown {
  const stored = JSON.parse(text) as StoredValue;
  if ('refusal' in stored) return { '@unreadable': stored.refusal };
  return toPlainData({ v: 2, event: '', body: stored.body });
}

// In ASCII, which a database of any encoding takes. One that refused a result would have its listener run again.
function asText(stored: StoredValue): string {
  return toAscii(JSON.stringify(stored));
}
