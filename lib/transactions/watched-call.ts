import { outcomeOfFailedCommit } from '../orms/failed-commit.js';
import type { CallbackBeginning, Outcome } from '../orms/moments.js';
import { DONE } from '../support/promises.js';
import type { Opening } from './whereabouts.js';
import type { Transaction } from './transaction.js';
import type { TransactionScope } from './transaction-scope.js';

export type Open<Argument, Result> = (work: (argument: Argument) => Promise<Result>) => PromiseLike<Result>;
export type Work<Argument, Result> = (argument: Argument) => Result | PromiseLike<Result>;

/** What a call knows of the transaction when its library calls the work. */
export interface Description<Argument> {
  beginningOf(argument: Argument): CallbackBeginning;
  /** What it is a savepoint of. Asked only if nobody else has seen it begin. */
  parentOf(beginning: CallbackBeginning): Transaction | undefined;
}

/**
 * Runs the callback of one transaction call in its transaction, and has the call wait for the later phases. If nobody
 * else sees that transaction, the call gives the moments: it has begun when the work starts, is about to commit when
 * that ends, and has committed if the call succeeds.
 */
export class WatchedCall<Argument, Result> {
  /** One for each attempt, since a library may call the work again after a conflict. */
  private readonly holds: (() => Promise<void>)[] = [];
  /** Of the last attempt, if this call reports it. */
  private own: Transaction | undefined = undefined;
  /** Of the last attempt, if its driver, its library or an inner call reports it. */
  private shared: Transaction | undefined = undefined;
  private work: 'not ended' | 'succeeded' | 'failed' = 'not ended';
  private beginning: CallbackBeginning | undefined = undefined;
  private hasSettled = false;

  constructor(
    private readonly scope: TransactionScope,
    private readonly callback: Work<Argument, Result>,
    private readonly description: Description<Argument>,
  ) {}

  /** A library's own call may succeed without the work, as a mock does. From a user's opener that is a mistake. */
  run(open: Open<Argument, Result>, opener: 'library' | 'user'): Promise<Result> {
    return this.scope.open(true, async (opening) => {
      let outcome: Outcome = 'rolled back';
      try {
        const result = await open((argument) => this.begin(argument, opening));
        if (opener === 'user' && this.work === 'not ended' && !this.shared?.hasEnded) throw notAwaited();
        if (this.work === 'succeeded') outcome = this.beginning!.outcome?.() ?? 'committed';
        return result;
      } catch (error) {
        if (this.work === 'succeeded') outcome = outcomeOfFailedCommit(error);
        throw error;
      } finally {
        this.hasSettled = true;
        opening.isWaiting = false;
        this.own?.ended(outcome);
        for (const letGo of this.holds) {
          const afterwards = letGo();
          if (afterwards !== DONE) await afterwards;
        }
      }
    });
  }

  private begin(argument: Argument, opening: Opening): Promise<Result> {
    if (this.hasSettled) return Promise.reject(notAwaited());
    const { scope } = this;
    const beginning = this.description.beginningOf(argument);
    const seen = this.seenBegin(opening);
    const parent = seen || beginning.instead ? undefined : this.description.parentOf(beginning);
    // The release of a savepoint in a transaction that nobody follows is no commit.
    if (beginning.instead || (beginning.savepointOf && !seen && !parent)) {
      opening.isWaiting = false;
      return this.instead(beginning, async () => this.callback(argument));
    }
    this.own?.ended('rolled back');
    this.work = 'not ended';
    this.shared = seen ?? (parent ? undefined : this.takenOver(beginning));
    this.shared?.describe(beginning);
    this.own = this.shared ? undefined : scope.begin(beginning, parent);
    this.beginning = beginning;
    const transaction = this.shared ?? this.own!;
    this.holds.push(transaction.hold('for a callback'));
    opening.isWaiting = false;
    return scope.enter(transaction, opening, () => this.attempt(transaction, beginning, argument, opening));
  }

  /** A user's opener may have had another transaction since its own began. */
  private seenBegin({ begun, since }: Opening): Transaction | undefined {
    if (!begun) return undefined;
    const seen = begun.isOpen ? begun : this.scope.current()?.root;
    return seen?.isOpen && seen.number > since && seen !== this.own ? seen : undefined;
  }

  private instead({ instead, handle }: CallbackBeginning, task: () => Promise<Result>): Promise<Result> {
    if (instead === 'suspended') return this.scope.suspend(task);
    return this.scope.namedBy(handle)?.enter(task) ?? task();
  }

  /** One with no callback that had begun before the call. */
  private takenOver({ handle }: CallbackBeginning): Transaction | undefined {
    const named = handle === undefined ? undefined : this.scope.namedBy(handle);
    return named?.isOpen && !named.hasCallback ? named : undefined;
  }

  private async attempt(
    transaction: Transaction,
    beginning: CallbackBeginning,
    argument: Argument,
    opening: Opening,
  ): Promise<Result> {
    transaction.isWorking = true;
    try {
      const value = await this.callback(argument);
      if (beginning.outcome?.() === 'rolled back') transaction.ended('rolled back');
      else if (!this.hasSettled) {
        // Also for a shared one: by its COMMIT the library may refuse statements, and the opener's async context is gone.
        const isLastStep = transaction === this.own || beginning.commitsAtOnce;
        const preparing = isLastStep ? transaction.aboutToCommit() : transaction.beforeCommit();
        if (preparing !== DONE) await preparing;
      }
      // Nobody waits for its outcome, or its events have counted as rolled back, so it must not commit.
      if (this.hasSettled && !this.shared?.hasEnded) throw notAwaited();
      this.work = 'succeeded';
      return value;
    } catch (error) {
      this.work = 'failed';
      throw error;
    } finally {
      transaction.isWorking = false;
      transaction.isLostUnnoticed = false;
      opening.isWaiting = !this.hasSettled;
    }
  }
}

function notAwaited(): Error {
  return new Error(
    'EventTransactions.run(): the function that opens the transaction settled before the work had finished. ' +
      'Return the promise of your library from it: (work) => dataSource.transaction(work).',
  );
}
