/** The options of `EventTransactions.run`. */
export interface TransactionOptions {
  /** `open` makes a savepoint in the current transaction, and not a transaction of its own. */
  readonly savepoint?: boolean;
}

/**
 * Lets `phase` and `durable` listeners follow a transaction that your library opens. Inject it by type.
 *
 * @example
 * ```ts
 * await transactions.run(
 *   (work) => dataSource.transaction(work),
 *   async (manager: EntityManager) => {
 *     await manager.save(order);
 *     await publisher.publishEvent(new OrderPlaced(this, order.id));
 *   },
 * );
 * ```
 */
export abstract class EventTransactions {
  /**
   * `open` begins a transaction, calls its argument with the handle, commits if that resolves and rolls back if it
   * rejects. Settles as `open` does, after the listeners of the later phases.
   */
  abstract run<Handle, Result>(
    open: (work: (handle: Handle) => Promise<Result>) => PromiseLike<Result>,
    work: (handle: Handle) => Result | PromiseLike<Result>,
    options?: TransactionOptions,
  ): Promise<Result>;
}
