import { createHash } from 'node:crypto';
import type { EventDetails } from '../../durable/stored-events.js';

export type PastError = EventDetails['errors'][number];

const LATEST_KEPT = 9;
const LONGEST_LATEST = { message: 8000, stack: 8000 };
const LONGEST_EARLIER = { message: 1000, stack: 2000 };
const FINGERPRINTED_LENGTH = 500;

/** Keeps the first error and the latest nine, cut as the real store cuts them. */
export function withError(history: readonly PastError[], error: PastError): PastError[] {
  const all = [...history.map((earlier) => cut(earlier, LONGEST_EARLIER)), cut(error, LONGEST_LATEST)];
  return [all[0]!, ...all.slice(1).slice(-LATEST_KEPT)];
}

/** The same for the messages of one listener that differ only in numbers or ids. */
export function fingerprintOf(listenerId: string, message: string): string {
  const pattern = message
    .slice(0, FINGERPRINTED_LENGTH)
    .replace(/[\w-]+/g, (word) => (/\d/.test(word) ? '#' : word))
    .replace(/[a-f]{8,}/gi, '#');
  return createHash('sha256')
    .update(JSON.stringify([listenerId, pattern]))
    .digest('hex')
    .slice(0, 16);
}

function cut(error: PastError, longest: { message: number; stack: number }): PastError {
  const message = error.message.slice(0, longest.message);
  return { ...error, message, stack: error.stack?.slice(0, longest.stack) };
}
