/** A library's own note of the current transaction, which it keeps in the async context. */
export interface LibraryContext {
  /** Runs `task` where the library does not see the transaction. */
  leave<T>(task: () => T): T;
  /** False where the library has suspended the transaction. */
  isCurrent?(): boolean;
  /** Runs `task` where the library sees the transaction again, if it drops its note before the commit. */
  reenter?(task: () => Promise<void>): Promise<void>;
}

/** What a library has done by the time that it calls the callback of its transaction call. */
export interface OpenedTransaction {
  readonly handle: unknown;
  /** Given if the call began nothing: it stayed in the caller's transaction, if any, or put that aside. */
  readonly instead?: 'joined' | 'suspended';
  /** The handle of the transaction in which the call made a savepoint. */
  readonly savepointOf?: unknown;
  readonly context?: LibraryContext;
  /** There is no database behind the handle, and a test may count its calls. */
  readonly isMock?: boolean;
  /** Whether the callback has rolled back by hand, where the library then reports success. */
  readonly isRolledBack?: () => boolean;
  /** Calls the user's callback, where the library does more than to await its result. */
  readonly run?: (callback: (handle: unknown) => unknown) => unknown;
}

/** Goes around one transaction call. `open` makes the call, and `work` is the user's callback. */
export type TransactionWatcher = (
  open: (work: (opened: OpenedTransaction) => unknown) => PromiseLike<unknown>,
  work: (opened: OpenedTransaction) => unknown,
) => Promise<unknown>;
