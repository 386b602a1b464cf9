import type { PluginHost } from '../context/plugin-host.js';
import type { TransactionPhase } from '../listeners/transaction-phase.js';
import type { Outcome } from '../orms/moments.js';

/** `missed` means that the transaction may have committed, but the phase had passed. */
export type Verdict = 'due' | 'not due' | 'missed';

/** A call that waits for a phase. */
export interface WaitingCall {
  readonly phase: TransactionPhase;
  /** The publish order. */
  readonly sequence: number;
  /** Missing for a task of ours. */
  readonly listener?: { readonly id: string; readonly limits: PluginHost['limits'] };
  /** The transaction or savepoint that its event was published in. */
  readonly origin: { readonly isRolledBack: boolean; readonly outcome: Outcome };
  /** Called once. */
  settle(verdict: Verdict): Promise<void>;
}

/** The calls of one transaction and its savepoints. */
export class WaitingCalls {
  private calls: WaitingCall[] = [];

  add(call: WaitingCall): void {
    this.calls.push(call);
  }

  has(test: (call: WaitingCall) => boolean): boolean {
    return this.calls.some(test);
  }

  /** Removes the calls that pass `test`, and returns them in publish order. */
  take(test: (call: WaitingCall) => boolean): WaitingCall[] {
    const taken = this.calls.filter(test);
    if (taken.length === 0) return taken;
    this.calls = this.calls.filter((call) => !test(call));
    return taken.sort((a, b) => a.sequence - b.sequence);
  }

  /** Runs the `BEFORE_COMMIT` calls that wait now. After an error, the rest go on waiting. */
  async runRound(check: (due: readonly WaitingCall[]) => void): Promise<void> {
    const due = this.take(isDueBeforeCommit).reverse();
    try {
      check(due);
      while (due.length > 0) await due.pop()!.settle('due');
    } finally {
      for (const call of due) this.add(call);
    }
  }
}

export function isDueBeforeCommit({ phase, origin }: WaitingCall): boolean {
  return phase === 'BEFORE_COMMIT' && !origin.isRolledBack;
}

/** For a call whose time is up: its origin has rolled back, or is past `BEFORE_COMMIT`, or has ended. */
export function settleNow(call: WaitingCall): Promise<void> {
  return call.settle(verdictOn(call));
}

function verdictOn({ phase, origin }: WaitingCall): Verdict {
  if (phase === 'AFTER_COMPLETION') return 'due';
  if (phase === 'BEFORE_COMMIT') return origin.isRolledBack ? 'not due' : 'missed';
  return origin.outcome === (phase === 'AFTER_COMMIT' ? 'committed' : 'rolled back') ? 'due' : 'not due';
}
