import { isAborted, saysAborted } from '../orms/aborted-transaction.js';
import type { Beginning, Moments, Outcome } from '../orms/moments.js';
import { logWarning } from '../support/log.js';
import { DONE } from '../support/promises.js';
import type { TransactionLibrary } from './adapter-port.js';
import type { FollowedTransaction } from './transaction-port.js';
import { isDueBeforeCommit, settleNow, type WaitingCall, WaitingCalls } from './waiting-calls.js';

/** What a transaction asks of the scope. */
export interface Surroundings {
  join<T>(transaction: Transaction, task: () => T): T;
  forget(root: Transaction): void;
}

/**
 * The life of one transaction or savepoint, in the order of its moments: begun, about to commit, ended,
 * afterwards. Every transaction of the process passes here, so one without events awaits nothing of ours.
 */
export class Transaction implements Moments, FollowedTransaction {
  /** A savepoint that is `committed` has only been released, and still shares the fate of its parent. */
  private state: 'open' | 'about to commit' | Outcome = 'open';
  readonly root: Transaction;
  readonly handle: unknown;
  readonly witness: FollowedTransaction['witness'];
  readonly libraries: TransactionLibrary[] = [];
  /** What each of those who have seen it begin says of it. */
  private readonly descriptions: Beginning[] = [];
  /** The calls that are busy with it. One with a callback is from start to end. */
  private holds = 0;
  private callbacks = 0;
  /** Its callback has not ended, though its call may have. */
  isWorking = false;
  /** Its connection is lost or the server has rolled it back, and its code has not tried to end it since. */
  isLostUnnoticed = false;

  // The rest is used only on the root.
  /** Those that are open, outermost first. */
  readonly savepoints: Transaction[] = [];
  /** Whether anything was published in it, and so can depend on how it ends. */
  hasEvents = false;
  /** The app has told us of it, so it counts even if that app follows nothing. */
  isDeclared = false;
  sendWithCommit: FollowedTransaction['sendWithCommit'] = undefined;
  private readonly waiting: WaitingCalls;
  private readonly writes: (() => Promise<boolean>)[] = [];
  /** Those of its savepoints too. */
  private readonly librariesToTell: TransactionLibrary[] = [];
  /** Kept, so that a commit which has been refused cannot succeed on a second try. */
  private preparing: Promise<void> | undefined = undefined;
  /** An SQL error was swallowed, so the database will answer `COMMIT` with a rollback. */
  private isAborted = false;
  private isOver = false;

  // Begun

  constructor(
    private readonly scope: Surroundings,
    /** Rises with each transaction and savepoint. */
    readonly number: number,
    beginning: Beginning,
    /** The transaction that this is a savepoint of. */
    readonly parent: Transaction | undefined,
  ) {
    const { handle, isOnConnection, client } = beginning;
    this.root = parent?.root ?? this;
    this.handle = parent ? parent.handle : handle;
    this.witness = parent ? parent.witness : isOnConnection ? 'connection' : client && { client };
    this.waiting = parent?.waiting ?? new WaitingCalls();
    if (parent) this.root.savepoints.push(this);
    this.describe(beginning);
  }

  get isOpen(): boolean {
    return this.state === 'open' && this.root.state === 'open';
  }

  get hasEnded(): boolean {
    const { state } = this;
    return (state !== 'open' && state !== 'about to commit') || (!!this.parent && this.root.hasEnded);
  }

  get isRolledBack(): boolean {
    if (this.state === 'rolled back') return true;
    for (let outer = this.parent; outer; outer = outer.parent) if (outer.state === 'rolled back') return true;
    return false;
  }

  /** It has been rolled back under code that still counts on it, as by a library's timeout. */
  get isBrokenOff(): boolean {
    return this.state === 'rolled back' && (this.isWorking || this.isLostUnnoticed);
  }

  /** Then we know which code is its own. */
  get hasCallback(): boolean {
    return this.callbacks > 0;
  }

  /** Only once it has ended. */
  get outcome(): Outcome {
    return this.isRolledBack ? 'rolled back' : (this.root.state as Outcome);
  }

  /** Where a row would go that its code wrote now. Nothing once the whole transaction has ended. */
  get receiver(): Transaction | undefined {
    if (this.root.hasEnded) return undefined;
    // A savepoint with no callback has no code of its own, and takes all that comes until it ends.
    const last = this.root.savepoints.at(-1);
    if (last && !last.hasCallback) return last;
    // What outlives a savepoint is still in the transaction around it.
    return this.hasEnded ? this.parent!.receiver : this;
  }

  isNamedBy(value: unknown): boolean {
    return this.descriptions.some(({ handle, isNamedBy }) => value === handle || isNamedBy?.(value));
  }

  describe(beginning: Beginning): void {
    const library: TransactionLibrary | undefined = beginning.context;
    this.descriptions.push(beginning);
    if (beginning.isDeclared) this.root.isDeclared = true;
    if (library) this.libraries.push(library);
    if (library?.forget) this.root.librariesToTell.push(library);
  }

  enter<T>(task: () => T): T {
    return this.scope.join(this, task);
  }

  /** If the phase has passed, `call` is settled now, and the promise is that of the call. */
  defer(call: WaitingCall): Promise<void> {
    const { root } = this;
    const hasPassed = root.isOver || this.isRolledBack || (call.phase === 'BEFORE_COMMIT' && !root.isOpen);
    if (hasPassed) return settleNow(call);
    this.waiting.add(call);
    return DONE;
  }

  writeLast(write: () => Promise<boolean>): void {
    this.root.writes.push(write);
  }

  whenEnded(task: (outcome: Outcome) => Promise<void>): Promise<void> {
    return this.defer({
      phase: 'AFTER_COMPLETION',
      sequence: -1,
      origin: this,
      settle: () => task(this.outcome),
    });
  }

  // About to commit

  /** Runs `BEFORE_COMMIT`, round after round while its listeners publish more. A savepoint leaves that to its root. */
  beforeCommit(): Promise<void> {
    const hasCalls = !this.parent && this.isOpen && this.waiting.has(isDueBeforeCommit);
    return hasCalls ? this.enter(() => this.runRounds()) : DONE;
  }

  aboutToCommit(): Promise<void> {
    if (this.parent || this.state === 'committed') return DONE;
    if (!this.hasEvents) {
      this.seal();
      return DONE;
    }
    if (this.hasEnded) return Promise.reject(droppedEvents());
    this.preparing ??= this.prepare();
    return this.preparing;
  }

  private async prepare(): Promise<void> {
    const rounds = this.beforeCommit();
    if (rounds !== DONE) await rounds;
    if (this.hasEnded) throw droppedEvents();
    this.seal();
    try {
      let hasSent = false;
      for (const write of this.writes) hasSent = (await write()) || hasSent;
      // A write that has succeeded shows as well as a probe that the transaction is sound.
      this.isAborted = !hasSent && !this.descriptions[0]!.cannotAbort && (await isAborted(this.handle));
    } catch (error) {
      if (!saysAborted(error)) throw error;
      this.isAborted = true;
    }
    if (this.isAborted) warnOfSwallowedError();
  }

  private async runRounds(): Promise<void> {
    const library = this.libraries.find((each) => each.reenter !== undefined);
    for (let round = 0; this.isOpen && this.waiting.has(isDueBeforeCommit); round++) {
      const run = (): Promise<void> => this.waiting.runRound((due) => refuseEndless(round, due));
      await (library?.reenter?.(run) ?? run());
    }
  }

  /** What is published from now on comes too late for the commit. A library with a timeout may have ended it already. */
  seal(): void {
    if (this.state === 'open') this.state = 'about to commit';
  }

  // Ended

  ended(outcome: Outcome): void {
    if (this.hasEnded) return;
    this.state = this.isAborted ? 'rolled back' : outcome;
    if (this.parent) this.endInnerSavepoints();
    if (this.holds === 0) void this.afterwards();
  }

  /** They end with this one. Those of a sibling, which a concurrent call has made, stay open. */
  private endInnerSavepoints(): void {
    const { savepoints } = this.root;
    for (const later of savepoints.splice(savepoints.lastIndexOf(this)).slice(1)) {
      if (later.parent!.hasEnded) later.state = this.state;
      else savepoints.push(later);
    }
  }

  // Afterwards

  hold(reason?: 'for a callback'): () => Promise<void> {
    this.holds++;
    if (reason) this.callbacks++;
    return () => {
      this.holds--;
      if (reason) this.callbacks--;
      return this.holds === 0 && this.hasEnded ? this.afterwards() : DONE;
    };
  }

  /** Runs the later phases. A savepoint decides them only by a rollback. */
  private afterwards(): Promise<void> {
    if (this.parent && this.state === 'committed') return DONE;
    if (!this.parent) {
      this.isOver = true;
      this.scope.forget(this);
      for (const library of this.librariesToTell.splice(0)) library.forget!();
    }
    const decided = this.waiting.take(({ origin }) => !this.parent || origin.isRolledBack);
    return decided.length === 0 ? DONE : this.enter(() => settleInTurn(decided));
  }
}

/** Stays on this call stack for as long as no call has to wait. */
function settleInTurn(calls: readonly WaitingCall[]): Promise<void> {
  for (const [index, call] of calls.entries()) {
    const settling = settleNow(call);
    if (settling !== DONE) return settleAfter(settling, calls.slice(index + 1));
  }
  return DONE;
}

async function settleAfter(first: Promise<void>, calls: readonly WaitingCall[]): Promise<void> {
  await first;
  for (const call of calls) {
    const settling = settleNow(call);
    if (settling !== DONE) await settling;
  }
}

function refuseEndless(round: number, due: readonly WaitingCall[]): void {
  const { id, limits } = due.at(-1)!.listener!;
  if (round === 0 || (round < limits.maxDepth && due.length <= limits.maxPendingEvents)) return;
  throw new RangeError(
    `${id}: BEFORE_COMMIT listeners keep publishing events for each other, past maxDepth or ` +
      'maxPendingEvents. Break the cycle with a condition.',
  );
}

function droppedEvents(): Error {
  return new Error(
    'This transaction cannot commit, because it has been rolled back or its commit has failed, and its events are ' +
      'gone. Run the work again in a new transaction.',
  );
}

function warnOfSwallowedError(): void {
  logWarning(
    'A transaction is rolled back although its work succeeded, because an SQL error in it was swallowed. ' +
      'Its AFTER_COMMIT and durable listeners will not run. Let the error through, or use a savepoint.',
  );
}
