/** What was asked of `EventAdmin` is malformed. Nothing has changed. */
export class AdminInputError extends TypeError {}

/** One field has a wrong value. The command line and the page tell it under their own name for the field. */
export class WrongFieldError extends AdminInputError {
  constructor(
    message: string,
    readonly field: string,
    readonly value: unknown,
    /** Completes "must be ...". */
    readonly expected: string,
  ) {
    super(message);
  }
}

/** Neither the store nor this app knows the listener. Nothing has changed. */
export class UnknownListenerError extends Error {
  constructor(
    place: string,
    readonly listenerId: string,
  ) {
    super(`${place}: the store knows no listener ${JSON.stringify(listenerId)}. Take an id from counts().`);
  }
}

/** No listener that the store knows is in the queue. Nothing has changed. */
export class UnknownQueueError extends Error {
  constructor(
    place: string,
    readonly queue: string,
  ) {
    super(
      `${place}: the store knows no listener in the queue ${JSON.stringify(queue)}. Give a listener's option "queue".`,
    );
  }
}

/** The store cannot tell which deliveries are meant. */
export class UnknownDeliveriesError extends Error {}
