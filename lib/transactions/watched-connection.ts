import { setImmediate } from 'node:timers/promises';
import { PROBE } from '../orms/database-library.js';
import type { Connection, Dialect, LastStatement, Loss, Outcome } from '../orms/moments.js';
import { NamedSavepoints } from '../orms/named-savepoints.js';
import { type Command, commandsIn } from '../orms/sql-commands.js';
import { DONE } from '../support/promises.js';
import { findIn } from './whereabouts.js';
import type { TransactionScope } from './transaction-scope.js';
import type { Transaction } from './transaction.js';

type Send<Result> = (first?: LastStatement) => Promise<Result>;

interface HeldCommit {
  /** It may end meanwhile, as when the connection is lost. */
  readonly root: Transaction;
  /** The statements that must not overtake it. */
  readonly behind: (() => void)[];
}

/** Takes the moments of one connection's transactions from its statements, and holds a `COMMIT` back until we are ready. */
export class WatchedConnection implements Connection {
  private root: Transaction | undefined = undefined;
  private savepoints = new NamedSavepoints();
  private unanswered = 0;
  /** The last that has begun, until its code sends a statement to end it. */
  private countedOn: Transaction | undefined = undefined;
  private loss: Loss | undefined = undefined;
  private stopListening: (() => void) | undefined = undefined;
  private onAllAnswered: (() => void) | undefined = undefined;
  private held: HeldCommit | undefined = undefined;

  constructor(
    private readonly scope: TransactionScope,
    private readonly handle: object,
    private readonly dialect: Dialect,
  ) {}

  commandsOf(text: unknown): readonly Command[] | undefined {
    const commands = commandsIn(text, this.dialect.name);
    const probe = text === PROBE ? this.scope.whereabouts.probe : undefined;
    if (probe) Object.assign(probe, { isSeen: true, transaction: this.root });
    const isIdle = !this.root && this.unanswered === 0 && !this.held;
    return isIdle && commands.length === 0 ? undefined : commands;
  }

  send<Result>(
    commands: readonly Command[],
    send: Send<Result>,
    takesStatement?: () => boolean,
  ): Promise<Result> {
    const { root, held } = this;
    if (held && !this.mayOvertake(held, commands)) {
      return new Promise<void>((resolve) => held.behind.push(resolve)).then(() =>
        this.send(commands, send, takesStatement),
      );
    }
    if (!root || !commands.some(isCommit)) return this.pass(commands, send);
    if (root.hasEvents && !held) return this.commit(root, commands, send, takesStatement);
    root.seal();
    return this.pass(commands, send);
  }

  private readonly lost = (loss: Loss): void => {
    const { root } = this;
    // Those that are under way fail too, and a `COMMIT` among them has no known outcome.
    this.loss ??= loss;
    if (!root || this.unanswered > 0) return;
    void this.end('rolled back');
    root.isLostUnnoticed = this.loss === 'failed' && root === this.countedOn;
  };

  private mayOvertake(held: HeldCommit, commands: readonly Command[]): boolean {
    const { whereabouts } = this.scope;
    if (whereabouts.preparing === held.root) return true;
    // A listener that the commit waits for may have been called before it.
    const isOwn = findIn(whereabouts, ({ root }) => root === held.root) !== undefined;
    return isOwn && commands.length === 0 && held.behind.length === 0;
  }

  private async commit<Result>(
    root: Transaction,
    commands: readonly Command[],
    send: Send<Result>,
    takesStatement: (() => boolean) | undefined,
  ): Promise<Result> {
    const behind: (() => void)[] = [];
    let last: LastStatement | undefined;
    root.sendWithCommit = (statement) => {
      if (last || !takesStatement?.()) return false;
      last = statement;
      return true;
    };
    this.held = { root, behind };
    try {
      // A statement that nobody awaited may still roll a savepoint back.
      if (this.unanswered > 0) {
        await new Promise<void>((resolve) => {
          this.onAllAnswered = resolve;
        });
      }
      if (commands.slice(0, commands.findIndex(isCommit)).some(isRollback)) throw rollsBackFirst();
      await this.scope.prepare(root, () => root.aboutToCommit());
      return this.pass(commands, () => send(last));
    } catch (error) {
      const { rollBack } = this.dialect;
      if (rollBack) await this.scope.prepare(root, () => rollBack(this.handle)).catch(() => {});
      throw error;
    } finally {
      this.held = undefined;
      root.sendWithCommit = undefined;
      for (const go of behind) go();
    }
  }

  private pass<Result>(commands: readonly Command[], send: Send<Result>): Promise<Result> {
    if (this.countedOn && commands.some(isEnd)) {
      this.countedOn.isLostUnnoticed = false;
      this.countedOn = undefined;
    }
    const sending = send();
    this.unanswered++;
    return sending.then(
      (result) => this.answered(this.succeeded(commands, result), () => result),
      (error: unknown) =>
        this.answered(this.failed(commands, error), () => {
          throw error;
        }),
    );
  }

  /**
   * The caller still has the connection. If it waited here for a listener that needs another, a full pool would never
   * move again. So it waits only for those that do no I/O, and a known library's call waits for the rest.
   */
  private answered<Result>(afterwards: Promise<void>, answer: () => Result): Result | Promise<Result> {
    this.unanswered--;
    if (this.loss) this.lost(this.loss);
    if (this.unanswered === 0) this.onAllAnswered?.();
    if (this.root) this.scope.continueIn(this.root);
    return afterwards === DONE ? answer() : Promise.race([afterwards, setImmediate()]).then(answer);
  }

  /** Settles after the later phases of what has ended. */
  private succeeded(commands: readonly Command[], result: unknown): Promise<void> {
    let afterwards = DONE;
    for (const command of commands) {
      const next = this.apply(command, result);
      if (next !== DONE) afterwards = next;
    }
    // The server knows best, but its last word may be about a later statement.
    const isOpen = this.unanswered === 1 ? this.dialect.isInTransaction?.(this.handle, result) : undefined;
    if (isOpen) this.begin();
    // A stored procedure may have ended it, in either way.
    return isOpen === false && this.root ? this.end('unknown') : afterwards;
  }

  private failed(commands: readonly Command[], error: unknown): Promise<void> {
    const commit = commands.find(isCommit);
    const outcome = this.dialect.outcomeOf(error, commit);
    if (!outcome) return DONE;
    // Its code has not asked for this end, as at a deadlock on MySQL, and may swallow the error.
    if (this.root && this.root === this.countedOn) this.root.isLostUnnoticed = true;
    return this.end(commit && commands.at(-1)!.kind === 'other' ? 'unknown' : outcome);
  }

  private apply(command: Command, result: unknown): Promise<void> {
    const { root } = this;
    switch (command.kind) {
      case 'begin':
        this.begin();
        return DONE;
      case 'commit':
        return this.end(this.dialect.hasRolledBack?.(result) ? 'rolled back' : 'committed');
      case 'prepare':
        // Any connection of any process may finish it.
        return this.end(this.dialect.hasRolledBack?.(result) ? 'rolled back' : 'unknown');
      case 'rollback':
        return this.end('rolled back');
      case 'savepoint':
        if (root)
          this.savepoints.begin(command.name, () => this.scope.begin({}, root.savepoints.at(-1) ?? root));
        return DONE;
      case 'release':
        this.savepoints.released(command.name);
        return DONE;
      case 'rollback to':
        return this.savepoints.rolledBackTo(command.name);
      case 'other':
        return DONE;
    }
  }

  private begin(): void {
    const { handle, dialect } = this;
    if (this.root) return;
    this.stopListening = dialect.onLost?.(handle, this.lost);
    this.root = this.scope.begin(
      { handle, isOnConnection: true, cannotAbort: dialect.name !== 'postgres' },
      undefined,
    );
    this.countedOn = this.root;
  }

  private end(outcome: Outcome): Promise<void> {
    const { root } = this;
    if (!root) return DONE;
    this.root = undefined;
    this.stopListening?.();
    this.savepoints = new NamedSavepoints();
    const letGo = root.hold();
    root.ended(outcome);
    return letGo();
  }
}

function isCommit({ kind }: Command): boolean {
  return kind === 'commit' || kind === 'prepare';
}

function isEnd(command: Command): boolean {
  return isCommit(command) || command.kind === 'rollback';
}

function isRollback({ kind }: Command): boolean {
  return kind === 'rollback' || kind === 'rollback to';
}

function rollsBackFirst(): Error {
  return new Error(
    'This transaction cannot commit, because one text holds a ROLLBACK and then its COMMIT, which leaves no moment ' +
      'to store its events. Send the COMMIT by itself.',
  );
}
