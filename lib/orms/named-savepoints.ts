import { DONE } from '../support/promises.js';
import type { Moments } from './moments.js';

interface Savepoint {
  readonly name: unknown;
  readonly begin: () => Moments | undefined;
  readonly moments: Moments | undefined;
}

/** The savepoints of one transaction as the database keeps them, which ends them by name. */
export class NamedSavepoints {
  private readonly savepoints: Savepoint[] = [];

  begin(name: unknown, begin: Savepoint['begin']): void {
    this.savepoints.push({ name, begin, moments: begin() });
  }

  released(name: unknown): void {
    for (const { moments } of this.take(name)) moments?.ended('committed');
  }

  /** Settles after the rollback phases, unless a call still holds the savepoint. */
  rolledBackTo(name: unknown): Promise<void> {
    const taken = this.take(name);
    const [target] = taken;
    if (!target) return DONE;
    const letGo = target.moments?.hold();
    for (const { moments } of taken) moments?.ended('rolled back');
    // The database keeps the savepoint, and may be rolled back to it again.
    this.begin(name, target.begin);
    return letGo?.() ?? DONE;
  }

  /** The last one of this name, and all that came after it. */
  private take(name: unknown): Savepoint[] {
    const index = this.savepoints.findLastIndex((savepoint) => savepoint.name === name);
    return index < 0 ? [] : this.savepoints.splice(index);
  }
}
