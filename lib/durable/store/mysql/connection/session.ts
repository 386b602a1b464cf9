import type { Socket } from 'node:net';
import type { Connection, FieldPacket } from 'mysql2';
import { withTimeLimit } from '../../../../support/time-limit.js';
import { decodeRows } from './decode-rows.js';

const GOODBYE_MS = 250;

/** Differs between servers, and between two runs of one. It needs no right, and no character set changes it. */
export const SERVER_IDENTITY = `HEX(CONCAT_WS(':', @@hostname, @@port, UUID_SHORT() >> 24, DATABASE()))`;

/** One connection of the store's. */
export class Session {
  isLost = false;
  /** The statement with which another connection ends this one. Behind a balancer, another server ignores it. */
  killStatement = '';

  constructor(private readonly connection: Connection) {
    // A statement in progress rejects with the same error.
    const lose = (): void => {
      this.isLost = true;
    };
    connection.on('error', lose).on('end', lose);
  }

  /** At READ COMMITTED, InnoDB locks no gaps, so no publisher's insert waits for us. */
  async setUp(lockWaitSeconds: number): Promise<void> {
    const [rows] = await this.run(`SET NAMES utf8mb4;
      SET sql_mode = 'STRICT_ALL_TABLES,NO_ENGINE_SUBSTITUTION', autocommit = 1, completion_type = 'NO_CHAIN',
        sql_safe_updates = 0, sql_auto_is_null = 0, sql_big_selects = 1, sql_select_limit = 18446744073709551615,
        group_concat_max_len = 1073741824, innodb_lock_wait_timeout = ${lockWaitSeconds}, lock_wait_timeout = ${lockWaitSeconds};
      SET SESSION TRANSACTION ISOLATION LEVEL READ COMMITTED;
      SELECT CONNECTION_ID() AS id, ${SERVER_IDENTITY} AS server`);
    const { id, server } = rows![0] as { id: number; server: string };
    this.killStatement = `SELECT IF(${SERVER_IDENTITY} = '${server}', ${id}, 0) INTO @victim; KILL @victim`;
  }

  /** Resolves with the rows of each statement that gives rows. */
  run(text: string): Promise<object[][]> {
    return new Promise((resolve, reject) => {
      this.connection.query(text, (error, results: unknown, fields: unknown) => {
        if (error) reject(error);
        else resolve(rowSetsOf(results, fields as Fields | Fields[]));
      });
    });
  }

  /** One that is idle does not keep the process alive. */
  setIdle(isIdle: boolean): void {
    if (isIdle) this.socket.unref();
    else this.socket.ref();
  }

  /** The server rolls back what is open. */
  async end(): Promise<void> {
    const ending = new Promise<void>((resolve) => this.connection.end(() => resolve()));
    this.setIdle(false);
    await withTimeLimit<void>(ending, GOODBYE_MS, () => {});
    this.socket.destroy();
  }

  private get socket(): Socket {
    return (this.connection as Connection & { stream: Socket }).stream;
  }
}

type Fields = FieldPacket[] | undefined;

// mysql2 gives a list of results only if there are several.
function rowSetsOf(results: unknown, fields: Fields | Fields[]): object[][] {
  if (!fields) return [];
  const isSingle = fields[0] !== undefined && !Array.isArray(fields[0]);
  const sets = (isSingle ? [results] : results) as unknown[];
  return sets.filter((set) => Array.isArray(set)).map(decodeRows);
}
