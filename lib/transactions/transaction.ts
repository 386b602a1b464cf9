import type { PluginHost } from '../context/plugin-host.js';
import type { TransactionPhase } from '../listeners/transaction-phase.js';
import { DONE } from '../support/promises.js';
import type { TransactionLibrary } from './adapter-port.js';
import type { OpenTransaction, WriteTurn } from './transaction-port.js';
import { WriteQueue } from './write-queue.js';

/** A call that waits for a phase. */
export interface Deferred {
  readonly phase: TransactionPhase;
  readonly sequence: number;
  readonly listenerId: string;
  /** Called once: `missed` means that the transaction may have committed, but the phase had passed. */
  settle(verdict: 'due' | 'not due' | 'missed'): Promise<void>;
}

/** One attempt at a transaction or a savepoint, and the calls that wait for it. */
export class Transaction implements OpenTransaction {
  /** `released` is a savepoint whose work now belongs to its parent. */
  private state: 'open' | 'ending' | 'released' | 'committed' | 'rolled back' = 'open';
  private deferred: Deferred[] = [];
  /** Settles, and is cleared, when the last write has finished. */
  writing: Promise<unknown> | undefined;
  /** Only the root has one. */
  private queue: WriteQueue | undefined;
  private readonly savepointLibraries: TransactionLibrary[] = [];
  readonly libraries: TransactionLibrary[] = [];
  /** Whether anything was published in it, and so can depend on how it ends. */
  hasEvents = false;
  /** The transaction calls that its work has made, and that have not ended. */
  nestedCalls = 0;

  constructor(
    readonly handle: unknown,
    /** The transaction in whose work this one began. */
    readonly enclosing: Transaction | undefined,
    /** The transaction that this is a savepoint of. */
    readonly parent: Transaction | undefined,
  ) {}

  get root(): Transaction {
    return this.parent?.root ?? this;
  }

  get isOpen(): boolean {
    return this.state === 'open';
  }

  /** This, or the transaction that has taken over its events. */
  get successor(): Transaction {
    return this.state === 'released' ? this.parent!.successor : this;
  }

  addLibrary(library: TransactionLibrary): void {
    this.libraries.push(library);
    if (this.parent && library.forget) this.root.savepointLibraries.push(library);
  }

  /** If the phase has passed, `call` is settled now, and the promise is that of the call. */
  defer(call: Deferred): Promise<void> {
    const { state, parent } = this;
    if (state === 'released') return parent!.defer(call);
    const ended = state === 'committed' || state === 'rolled back';
    if (ended || (state === 'ending' && !parent && call.phase === 'BEFORE_COMMIT')) {
      return call.settle(this.verdictOn(call));
    }
    this.deferred.push(call);
    return DONE;
  }

  whenEnded(task: (committed: boolean) => Promise<void>): Promise<void> {
    const settle: Deferred['settle'] = (verdict) => task(verdict === 'due');
    return this.defer({ phase: 'AFTER_COMMIT', sequence: -1, listenerId: '', settle });
  }

  reserveTurn(hurry: () => Promise<void>): WriteTurn {
    this.root.queue ??= new WriteQueue();
    return this.root.queue.reserve(this, hurry);
  }

  join(write: () => Promise<void>): Promise<void> {
    const outcome = (this.writing ?? DONE).then(write);
    const clear = (): void => {
      if (this.writing === writing) this.writing = undefined;
    };
    const writing = outcome.then(clear, clear);
    this.writing = writing;
    return outcome;
  }

  /** Runs `BEFORE_COMMIT`, round after round while its listeners publish more. Unless more work follows, it then takes no more writes. */
  async beforeCommit(
    { maxDepth, maxPendingEvents }: PluginHost['limits'],
    moreWorkFollows = false,
  ): Promise<void> {
    for (let round = 0; this.state === 'open'; round++) {
      while (this.writing) await this.writing;
      const due = this.take((call) => call.phase === 'BEFORE_COMMIT' && !this.parent);
      if (due.length === 0 && moreWorkFollows) return;
      // As late as can be, since until then an in-line listener can keep its event out.
      if (due.length === 0 && this.queue?.isEmpty === false) await this.queue.flush();
      else if (due.length === 0) this.seal();
      try {
        if (due[0] && round > 0 && (round >= maxDepth || due.length > maxPendingEvents))
          throw endless(due[0]);
        while (due.length > 0) await due.pop()!.settle('due');
      } finally {
        for (const call of due) this.deferred.push(call);
      }
    }
  }

  /** Takes no more writes, and waits for those under way, since the handle is about to be given back. */
  stopWriting(): Promise<unknown> {
    this.seal();
    return this.writing ?? DONE;
  }

  /** Runs the later phases, or hands the events of a savepoint that succeeded to its parent. */
  end(succeeded: boolean): Promise<void> {
    const { parent } = this;
    this.state = succeeded ? (parent ? 'released' : 'committed') : 'rolled back';
    if (!parent) for (const library of [...this.libraries, ...this.savepointLibraries]) library.forget?.();
    return this.deferred.length > 0 ? this.settleDeferred() : DONE;
  }

  private async settleDeferred(): Promise<void> {
    for (const call of this.take(() => true).reverse()) {
      const outcome = this.defer(call);
      if (outcome !== DONE) await outcome;
    }
  }

  // A library with a timeout may end the transaction while its work still runs.
  private seal(): void {
    if (this.state === 'open') this.state = 'ending';
  }

  private verdictOn({ phase }: Deferred): 'due' | 'not due' | 'missed' {
    if (this.state === 'rolled back') {
      return phase === 'AFTER_ROLLBACK' || phase === 'AFTER_COMPLETION' ? 'due' : 'not due';
    }
    if (phase === 'BEFORE_COMMIT') return 'missed';
    return phase === 'AFTER_ROLLBACK' ? 'not due' : 'due';
  }

  /** Removes the calls that pass `test`, and returns them last first. */
  private take(test: (call: Deferred) => boolean): Deferred[] {
    const taken = this.deferred.filter(test);
    this.deferred = this.deferred.filter((call) => !test(call));
    return taken.sort((a, b) => a.sequence - b.sequence).reverse();
  }
}

function endless({ listenerId }: Deferred): RangeError {
  return new RangeError(
    `${listenerId}: BEFORE_COMMIT listeners keep publishing events for each other, past maxDepth or ` +
      'maxPendingEvents. Break the cycle with a condition.',
  );
}
