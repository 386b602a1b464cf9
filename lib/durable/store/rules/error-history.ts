import type { StoredError } from '../driver/delivery-row.js';

/** Beside the first, so ten in all. */
const LATEST_ERRORS = 9;
const EARLIER_MESSAGE_LENGTH = 1000;
const EARLIER_STACK_LENGTH = 2000;

/** Keeps the first error and the latest ones. Those before the last are cut shorter than it. */
export function withError(errors: readonly StoredError[] | null, error: StoredError): StoredError[] {
  const [first, ...later] = [...(errors ?? []).map(cutShorter), error];
  return [first, ...later.slice(-LATEST_ERRORS)];
}

function cutShorter({ attempt, at, message, stack }: StoredError): StoredError {
  return {
    attempt,
    at,
    message: cut(message, EARLIER_MESSAGE_LENGTH),
    ...(stack && { stack: cut(stack, EARLIER_STACK_LENGTH) }),
  };
}

// Not in the middle of a surrogate pair, which no database takes.
function cut(text: string, length: number): string {
  return text.slice(0, length).replace(/\p{Cs}$/u, '');
}
