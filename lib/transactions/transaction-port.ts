import type { Publication } from '../events/publication.js';

/** A followed transaction or savepoint that has not ended. */
export interface OpenTransaction {
  readonly handle: unknown;
  /** The same for a transaction and its savepoints. */
  readonly root: object;
  /** Runs `write` after those before it, and keeps the transaction open for it even if its caller does not wait. */
  join(write: () => Promise<void>): Promise<void>;
  /** Runs `task` when the outcome is final, ahead of the listeners that wait for it. */
  whenEnded(task: (committed: boolean) => Promise<void>): Promise<void>;
}

/** Gets nothing if the transaction has ended. */
export type Write = (transaction: OpenTransaction | undefined) => Promise<void>;

/** The place of one publish among the writes of its transaction. */
export interface WriteTurn {
  /** Writes now if it can. If not, it resolves at once, and writes before the commit, which an error then fails. */
  take(write: Write): Promise<void>;
  /** Gives the place up, unless it has been taken. */
  pass(): void;
}

/** What transactions offer other features. Inject it by type. */
export abstract class TransactionPort {
  abstract current(): OpenTransaction | undefined;

  /**
   * Nothing if the publish is in no followed transaction. If the commit comes before the turn is taken, it calls `hurry`,
   * and waits for that to take it.
   */
  abstract reserveTurn(publication: Publication, hurry: () => Promise<void>): WriteTurn | undefined;

  /** Runs `task` if the followed transaction of the publish commits, and at once if there is none. */
  abstract afterCommit(
    publication: Publication,
    listenerId: string,
    task: () => Promise<void>,
  ): Promise<void>;
}
