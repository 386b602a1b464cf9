import { literal } from '../sql-text.js';
import type { Tables } from '../tables.js';

/** Locks the listener's row until the commit, and makes it if it is missing. A duplicate that is ignored gets a shared lock. */
export function lockListener({ listenerLock }: Tables, listener: string, isExclusive: boolean): string {
  const values = `${listenerLock} VALUES (${literal(listener)})`;
  return isExclusive
    ? `INSERT INTO ${values} ON DUPLICATE KEY UPDATE listener = listener`
    : `INSERT IGNORE INTO ${values}`;
}
