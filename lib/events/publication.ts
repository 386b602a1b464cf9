import type { ContextId } from '@nestjs/core';
import type { Delivery } from '../listeners/durable-options.js';
import { aName, anObject, type Rules } from '../support/check-options.js';
import { ApplicationEvent } from './application-event.js';
import { wrapsPayload } from './event-type.js';
import type { NamedEvent } from './named-event.js';
import { PayloadApplicationEvent } from './payload-application-event.js';

/** The options of `publishEvent`. */
export interface PublishOptions {
  /** The request scope in which scoped listeners are resolved. By default each publish has its own. */
  readonly contextId?: ContextId;
  /** The handle of the transaction that the event belongs to, or `null` for none. By default it is that of the code. */
  readonly transaction?: unknown;
  /** A durable listener gets one event for each stored name and key in 24 hours. Others are not affected. */
  readonly idempotencyKey?: string;
}

export const publishRules: Rules<PublishOptions> = {
  contextId: anObject,
  transaction: {
    expected: 'the handle of a transaction, or null',
    test: (value) => value === null || Boolean(value),
  },
  idempotencyKey: aName,
};

/** The listener whose error ended a delivery, which the rejection itself does not tell. */
export interface Failure {
  readonly error: unknown;
  readonly listenerId: string;
  readonly skippedIds: readonly string[];
  readonly handlerWasCalled: boolean;
  /** Its errors must reach the publisher, so `isolated` is no cure. */
  readonly cannotBeIsolated?: boolean;
}

export const CAPTURED = Symbol('captured');
export const FAILURE_NOTE = Symbol('failure note');
export const FROM_CHILD = Symbol('from child');

/** What a publish gathers on its way. It rides on the options, which a user's multicaster passes on. */
export interface DeliveryOptions extends PublishOptions {
  readonly [CAPTURED]?: ReadonlyMap<object, unknown>;
  /** Given by a publisher that does not wait, and so has the failure reported. */
  readonly [FAILURE_NOTE]?: { failure?: Failure };
  readonly [FROM_CHILD]?: boolean;
}

interface CallWrapper {
  aroundCall(listener: object, event: unknown, publication: Publication, call: () => unknown): unknown;
}

/** One publish of one event, shared by the listeners that hear it. */
export class Publication {
  /** The position in the plan of the listener that runs in line. */
  position = 0;
  /** How many pieces of work are still open for this event. */
  holds = 0;
  /** The request scope made for this publish, once a scoped listener has needed one. */
  scope?: ContextId;
  private wrapper?: ApplicationEvent;

  constructor(
    public event: unknown,
    private readonly payloadSource: object,
    readonly options?: DeliveryOptions,
    /** Set if a plugin goes around the calls of this publish. */
    readonly callWrapper?: CallWrapper,
    /** The listener's second argument, for an event that comes from outside a publish. */
    readonly delivery?: Delivery,
  ) {}

  get bare(): unknown {
    return wrapsPayload(this.event) ? this.event.payload : this.event;
  }

  /** Only for a `NamedEvent`. */
  get payload(): unknown {
    return (this.bare as NamedEvent).payload;
  }

  get wrapped(): ApplicationEvent {
    if (this.event instanceof ApplicationEvent) return this.event;
    this.wrapper ??= new PayloadApplicationEvent(this.payloadSource, this.event);
    return this.wrapper;
  }

  capturedBy<T>(plugin: { capture?(options: never): T }): T | undefined {
    return this.options?.[CAPTURED]?.get(plugin) as T | undefined;
  }
}
