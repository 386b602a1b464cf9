import type { Command, DialectName } from './sql-commands.js';

/** `unknown` if the answer to `COMMIT` was lost, or if somebody else has the last word. */
export type Outcome = 'committed' | 'rolled back' | 'unknown';

/** A library's own note of the current transaction, which it keeps in the async context. */
export interface LibraryContext {
  /** Runs `task` where the library does not see the transaction. */
  leave<T>(task: () => T): T;
  /** False where the library has suspended the transaction. */
  isCurrent?(): boolean;
  /** Goes around `BEFORE_COMMIT` listeners, if the library has moved on by then and would miss what they write. */
  reenter?(task: () => Promise<void>): Promise<void>;
}

/** A transaction or a savepoint that has just begun. */
export interface Beginning {
  /** What stands for it. The events are written through the handle of whoever has seen it first. */
  readonly handle?: unknown;
  /** Whether another value that the user holds stands for it too. */
  readonly isNamedBy?: (value: unknown) => boolean;
  /** The handle of the transaction that this is a savepoint of. */
  readonly savepointOf?: unknown;
  readonly context?: LibraryContext;
  /** The handle is a connection, and we see its statements. */
  readonly isOnConnection?: boolean;
  /** The client that has begun it, whose transactions are all on one database. */
  readonly client?: object;
  /** The app itself has told us of it. */
  readonly isDeclared?: boolean;
  /** An error that is swallowed does not abort it, so it needs no probe. */
  readonly cannotAbort?: boolean;
}

/** What a library has done by the time that it calls the callback of its transaction call. */
export interface CallbackBeginning extends Beginning {
  /** Given if the call began nothing: it stayed in the transaction of the handle, if any, or put that aside. */
  readonly instead?: 'joined' | 'suspended';
  /** What a success of the call means, if the callback can change that. */
  readonly outcome?: () => Outcome;
  /** No code of the user's runs between the callback and `COMMIT`. */
  readonly commitsAtOnce?: boolean;
  /** Calls the user's callback, where the library does more than to await its result. */
  readonly run?: (callback: (handle: unknown) => unknown) => unknown;
}

/** What a library reports of a transaction or savepoint that has begun. Only the first outcome counts. */
export interface Moments {
  /** Then the driver reports its savepoints and its outcome. */
  readonly isSeenByDriver?: boolean;
  /** Runs the user's code in it. */
  enter<T>(task: () => T): T;
  /** Nothing but `COMMIT` or `RELEASE` is left to do. If this rejects, the library must roll back. */
  aboutToCommit(): Promise<void>;
  ended(outcome: Outcome): void;
  /**
   * For a call that is busy with it, and may still have its connection when the outcome comes. The later phases wait
   * until the result is called, which settles after them.
   */
  hold(reason?: 'for a callback'): () => Promise<void>;
}

/** How the connections of one driver answer. `Handle` is the connection, and `Result` the answer to a statement. */
export interface Dialect<Handle = object, Result = unknown> {
  readonly name: DialectName;
  /** What a failed statement has done to its transaction, if anything. `commit` is set if it was meant to commit. */
  outcomeOf(error: unknown, commit: Command | undefined): Outcome | undefined;
  /** For a commit that we refuse. Left out where a failed `COMMIT` leaves the transaction open. */
  rollBack?(this: void, handle: Handle): Promise<unknown>;
  /** Whether a `COMMIT` that has succeeded was a rollback. */
  hasRolledBack?(result: Result): boolean;
  /** What the server has said with its last answer, if anything. */
  isInTransaction?(handle: Handle, result: Result): boolean | undefined;
  /** Returns the function that stops listening. */
  onLost?(handle: Handle, listener: (loss: Loss) => void): () => void;
}

/** A connection is `closed` if the app has ended it. */
export type Loss = 'closed' | 'failed';

/** One connection, whose statements a driver reports. */
export interface Connection {
  /** What the text does to transactions. Nothing if the statement is of no concern to us. */
  commandsOf(text: unknown): readonly Command[] | undefined;
  /**
   * Calls `send` when the statement may go. Whoever awaits the result continues in the connection's transaction. A
   * `COMMIT` for which `takesStatement` says yes may be given one to send ahead of itself.
   */
  send<Result>(
    commands: readonly Command[],
    send: (first?: LastStatement) => Promise<Result>,
    takesStatement?: () => boolean,
  ): Promise<Result>;
}

/** A statement that shares its round trip with the `COMMIT`. If it fails, the transaction is rolled back. */
export interface LastStatement {
  readonly text: string;
  readonly values: readonly (string | null)[];
  /** What the caller of `COMMIT` is told in place of the server's error. */
  explain(error: unknown): Error;
}

export type Work = (beginning: CallbackBeginning) => unknown;

/** What drivers and libraries report to. */
export interface TransactionWatcher {
  /** Whether code is in a transaction once it has awaited that. Otherwise it is so only by `enter`. */
  readonly seesContinuations: boolean;
  /** Whether a call with a callback is about to begin its transaction, and will report that. */
  readonly isInCall: boolean;
  connection(handle: object, dialect: Dialect): Connection;
  /**
   * Goes around a call with a callback: `open` makes the call, and `work` is the callback. If nobody else sees its
   * transaction, the moments are taken from the call.
   */
  called(open: (work: Work) => PromiseLike<unknown>, work: Work): Promise<unknown>;
  /** Goes around a call with no callback, which calls `begun` once its transaction or savepoint has. */
  opening<T>(call: (begun: TransactionWatcher['begun']) => T): T;
  /** For one that no driver sees. Returns nothing for a savepoint in a transaction that nobody follows. */
  begun(this: void, beginning: Beginning): Moments | undefined;
}
