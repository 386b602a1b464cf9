import type { Database } from './database.js';

const LOOK_EVERY_MS = 250;
const LEAST_LOG_BYTES = 32 * 2 ** 20;
const LOG_POSITION = `(pg_current_wal_insert_lsn() - '0/0')::float8`;

/**
 * Bounds the embedded database's folder. It has no background process, so nothing else would let it reuse its log, and
 * a minute's dead rows can be many.
 */
export class EmbeddedUpkeep {
  private lookedAt = -Infinity;
  /** The position in the log at which the next clean-up is due. */
  private dueAt: number | undefined;

  constructor(private readonly query: Database['query']) {}

  /** Never rejects: a full disk fails the next write too. */
  async afterStatement(): Promise<void> {
    if (performance.now() - this.lookedAt < LOOK_EVERY_MS) return;
    this.lookedAt = performance.now();
    await this.cleanUpIfDue().catch(() => {});
  }

  // A vacuum reads every index, so a larger database has it less often.
  private async cleanUpIfDue(): Promise<void> {
    const position = await this.ask(LOG_POSITION);
    this.dueAt ??= position + LEAST_LOG_BYTES;
    if (position < this.dueAt) return;
    this.dueAt = position + LEAST_LOG_BYTES;
    await this.query('VACUUM (TRUNCATE)');
    await this.query('CHECKPOINT');
    this.dueAt = await this.ask(
      `${LOG_POSITION} + greatest(${LEAST_LOG_BYTES}, pg_database_size(current_database()) / 2)`,
    );
  }

  private async ask(expression: string): Promise<number> {
    const [row] = await this.query<{ answer: number }>(`SELECT ${expression} AS answer`);
    return row!.answer;
  }
}
