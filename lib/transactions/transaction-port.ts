import type { Publication } from '../events/publication.js';
import type { LastStatement, Outcome } from '../orms/moments.js';

/** A transaction or a savepoint that we follow. */
export interface FollowedTransaction {
  /** What statements are sent through. */
  readonly handle: unknown;
  /** Who has seen it begin. If only the user says so, the handle may be a pool, which is in no transaction. */
  readonly witness: 'connection' | { readonly client: object } | undefined;
  /** The same for a transaction and its savepoints. */
  readonly root: FollowedTransaction;
  /** Until it is about to commit, or has ended. */
  readonly isOpen: boolean;
  /** By itself, or with what it is a savepoint of. */
  readonly isRolledBack: boolean;
  /**
   * Runs `write` as the last thing before the `COMMIT`, which its error prevents. It resolves with whether it has sent a
   * statement through the handle.
   */
  writeLast(write: () => Promise<boolean>): void;
  /** Set on the root while its driver holds the `COMMIT` back. False if that cannot take the statement along. */
  readonly sendWithCommit?: ((statement: LastStatement) => boolean) | undefined;
  /** Runs `task` when the outcome is final, ahead of the listeners that wait for it. */
  whenEnded(task: (outcome: Outcome) => Promise<void>): Promise<void>;
}

/** What transactions offer other features. Inject it by type. */
export abstract class TransactionPort {
  /** Says that the app depends on how its transactions end, so that they are followed from start-up. */
  abstract demand(): void;

  /** The open transaction that the running code is in. */
  abstract current(): FollowedTransaction | undefined;

  /** For a listener that depends on the outcome. Throws if the runtime cannot tell. */
  abstract transactionOf(publication: Publication): FollowedTransaction | undefined;

  /** What a publish has named, by its option or by `within`, if we know of no transaction by it. */
  abstract unknownHandleOf(publication: Publication): unknown;

  /** Finds out what such a handle stands for, by a statement through it. `unseen` if no driver of ours gets that. */
  abstract identify(handle: unknown): Promise<FollowedTransaction | 'no transaction' | 'unseen'>;
}
