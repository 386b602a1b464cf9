import type { ContextId } from '@nestjs/core';
import { tracesListeners } from '../support/tracing.js';
import { ApplicationEvent } from './application.event.js';
import { wrapsPayload } from './event-type.js';
import { PayloadApplicationEvent } from './payload-application.event.js';

/** The options of `publishEvent`. */
export interface PublishOptions {
  /** The request scope in which scoped listeners are resolved. By default each publish has its own. */
  readonly contextId?: ContextId;
}

/** What the publisher adds on the way to the multicaster. */
export interface DeliveryOptions extends PublishOptions {
  /** The transaction that was open at the publish. Only `transactions/` looks inside. */
  readonly ticket?: unknown;
  /** Filled in when a listener ends the delivery, since the rejection itself carries only the error. */
  readonly blame?: { listenerId?: string; handled?: boolean };
  /** The second argument of a durable listener. */
  readonly delivery?: unknown;
}

/** One publish of one event, shared by the listeners that hear it. */
export class Publication {
  /** Asked once here, not for each listener. */
  readonly traced: boolean = tracesListeners();
  /** The position in the plan of the listener that runs in line. */
  position = 0;
  /** How many pieces of work are still open for this event. */
  holds = 0;
  /** The request scope made for this publish, once a scoped listener has needed one. */
  scope: ContextId | undefined = undefined;
  private wrapper: ApplicationEvent | undefined = undefined;

  constructor(
    readonly event: unknown,
    private readonly payloadSource: object,
    readonly options: DeliveryOptions | undefined,
  ) {}

  get bare(): unknown {
    return wrapsPayload(this.event) ? this.event.payload : this.event;
  }

  get wrapped(): ApplicationEvent {
    return (this.wrapper ??=
      this.event instanceof ApplicationEvent
        ? this.event
        : new PayloadApplicationEvent(this.payloadSource, this.event));
  }
}
