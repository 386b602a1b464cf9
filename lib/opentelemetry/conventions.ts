import type { Attributes } from '@opentelemetry/api';
import { classNameOf } from '../support/log.js';

// The names are those of OpenTelemetry's semantic conventions for messaging. They hold the names of classes and
// listeners only: not even an error's message, which may quote an event.

export const SCOPE = 'nestjs-context-events';
export const LISTENER_ID = 'messaging.consumer.group.name';

export function publishAttributes(event: unknown): Attributes {
  return {
    'messaging.system': SCOPE,
    'messaging.operation.name': 'publish',
    'messaging.operation.type': 'send',
    'messaging.destination.name': classNameOf(event),
  };
}

export function listenerAttributes(listenerId: string, event: unknown): Attributes {
  return {
    ...publishAttributes(event),
    'messaging.operation.name': 'process',
    'messaging.operation.type': 'process',
    [LISTENER_ID]: listenerId,
  };
}

export function errorAttributes(error: unknown): Attributes {
  return { 'error.type': classNameOf(error) };
}
