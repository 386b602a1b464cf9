/** What was asked of `EventAdmin` is malformed. Nothing has changed. */
export class AdminInputError extends TypeError {}

/** Neither the store nor this app knows the listener. Nothing has changed. */
export class UnknownListenerError extends Error {
  constructor(
    place: string,
    readonly listenerId: string,
  ) {
    super(`${place}: the store knows no listener ${JSON.stringify(listenerId)}. Take an id from counts().`);
  }
}
