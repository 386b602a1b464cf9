/**
 * The moment of a transaction at which a listener hears the events published in it.
 *
 * @example
 * ```ts
 * @OnApplicationEvent(OrderPlaced, { phase: TransactionPhase.AFTER_COMMIT })
 * mail(event: OrderPlaced) {}
 * ```
 */
export const TransactionPhase = {
  /** Inside the transaction, after its work. An error rolls it back. */
  BEFORE_COMMIT: 'BEFORE_COMMIT',
  /** Outside the transaction, if it committed. */
  AFTER_COMMIT: 'AFTER_COMMIT',
  /** Outside the transaction, if it rolled back. */
  AFTER_ROLLBACK: 'AFTER_ROLLBACK',
  /** Outside the transaction, however it ended. */
  AFTER_COMPLETION: 'AFTER_COMPLETION',
} as const;

/** One of the four phases. */
export type TransactionPhase = keyof typeof TransactionPhase;
