/** The options of `EventTransactions.run`. */
export interface TransactionOptions {
  /** `open` makes a savepoint in the current transaction, and not a transaction of its own. */
  readonly savepoint?: boolean;
}

/**
 * Tells `phase` and `durable` listeners which transaction an event belongs to, in the few cases where we cannot see it.
 * Inject it by type.
 *
 * @example
 * ```ts
 * await transactions.within(null, () => publisher.publishEvent(new OrderPlaced(this, order.id)));
 * ```
 */
export abstract class EventTransactions {
  /**
   * For a library that we do not know, on another driver than `pg` or `mysql2`. `open` begins a transaction, calls its
   * argument with the handle, commits if that resolves and rolls back if it rejects. Settles as `open` does, after the
   * listeners of the later phases.
   */
  abstract run<Handle, Result>(
    open: (work: (handle: Handle) => Promise<Result>) => PromiseLike<Result>,
    work: (handle: Handle) => Result | PromiseLike<Result>,
    options?: TransactionOptions,
  ): Promise<Result>;

  /**
   * Runs `work` in the transaction of `handle`, or with `null` outside all that are open, and returns its result. It
   * neither commits nor rolls back.
   */
  abstract within<Result>(handle: unknown, work: () => PromiseLike<Result>): Promise<Result>;
  abstract within<Result>(handle: unknown, work: () => Result): Result;

  /**
   * Does what the module option `follow` does, for a client that is made later. Following a client twice is following
   * it once. Throws for a client of an unknown library.
   */
  abstract follow(client: object): void;
}
