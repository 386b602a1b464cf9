import type { FailedPublication } from '../event-publications.js';
import type { EventDetails } from '../stored-events.js';

export function asFailed(details: EventDetails): FailedPublication {
  const { id, listenerId, eventName, event, attempts, publishedAt, errors } = details;
  const { message: error = '', stack, at: failedAt = publishedAt } = errors.at(-1) ?? {};
  return { id, listenerId, eventName, event, error, stack, attempts, publishedAt, failedAt };
}
