import type { Attributes } from '@opentelemetry/api';
import { labelOf } from '../events/named-event.js';
import { classNameOf } from '../support/log.js';

// The names are those of OpenTelemetry's semantic conventions for messaging. They hold the names of events and
// listeners only: not even an error's message, which may quote an event.

export const SCOPE = 'nestjs-context-events';
export const LISTENER_ID = 'messaging.consumer.group.name';

const DESTINATION = 'messaging.destination.name';

export function publishAttributes(event: unknown): Attributes {
  return {
    'messaging.system': SCOPE,
    'messaging.operation.name': 'publish',
    'messaging.operation.type': 'send',
    [DESTINATION]: labelOf(event),
  };
}

export function callAttributes(listenerId: string, event: unknown): Attributes {
  return {
    ...publishAttributes(event),
    'messaging.operation.name': 'process',
    'messaging.operation.type': 'process',
    [LISTENER_ID]: listenerId,
  };
}

/** For metrics, which keep a series for each value. Names may be made at run time, so here they all count as their class. */
export function listenerAttributes(listenerId: string, event: unknown): Attributes {
  return { ...callAttributes(listenerId, event), [DESTINATION]: classNameOf(event) };
}

export function errorAttributes(error: unknown): Attributes {
  return { 'error.type': classNameOf(error) };
}
