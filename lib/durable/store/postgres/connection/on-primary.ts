const SELECTS = /^\s*SELECT\b/i;
const BEGINS_WITH_CTE = /^\s*WITH\b/i;
const WRITES = /\b(INSERT|UPDATE|DELETE|MERGE)\b/i;

/**
 * Makes a read look like a write, so that a load balancer does not send it to a standby that lags. FOR UPDATE does
 * not reach into a WITH query: it locks nothing, needs no right, and is allowed on a standby. Pgpool-II's own way,
 * a comment, is one that it can be set to ignore.
 */
export function onPrimary(text: string): string {
  const isRead = SELECTS.test(text) || (BEGINS_WITH_CTE.test(text) && !WRITES.test(text));
  if (!isRead) return text;
  const statement = text.trimEnd().replace(/;$/, '');
  // Several statements in one message go to the primary as they are.
  if (statement.includes(';')) return text;
  return `WITH answer AS (${statement}\n) SELECT * FROM answer FOR UPDATE`;
}
