// Statements carry their values, since a message of several statements cannot have parameters.

/** A `StoreTime`, whatever the session's time zone. It is fixed for each statement. */
export const NOW = `(TIMESTAMPDIFF(MICROSECOND, '1970-01-01', UTC_TIMESTAMP(6)) / 1e3)`;

/** Locks the rows of `d`. MySQL must be told which table is meant. MariaDB cannot be, and skips the comment. */
export const SKIP_LOCKED = 'FOR UPDATE /*!80001 OF d */ SKIP LOCKED';

/** Each server skips the other's comment. */
export function byServer(onMysql: string, onMariaDb: string): string {
  return `/*!80001 ${onMysql} */ /*M! ${onMariaDb} */`;
}

const PLAIN_TEXT = /^[\w./ -]+$/;

/** Means the same bytes under every `sql_mode` and character set. An object is stored as JSON. */
export function literal(value: unknown): string {
  if (typeof value === 'number' || typeof value === 'boolean') return String(value);
  const text = textOf(value);
  if (text === null) return 'NULL';
  if (text === '') return "X''";
  return PLAIN_TEXT.test(text) ? `'${text}'` : `FROM_BASE64('${toBase64(text)}')`;
}

/** For a caller's connection, whose library may log the text. Base64 needs no escape, and is the same in every character set. */
export class Parameters {
  private readonly values: string[] = [];

  /** Returns the SQL that reads it. */
  readonly add = (value: unknown): string => {
    const text = textOf(value);
    if (!text || typeof value === 'boolean') return literal(value);
    this.values.push(toBase64(text));
    return 'FROM_BASE64(?)';
  };

  /** Those that were added since the last call. */
  readonly take = (): string[] => this.values.splice(0);
}

export function isOneOf(column: string, values: readonly unknown[]): string {
  return values.length > 0 ? `${column} IN (${values.map(literal).join()})` : 'false';
}

/** Quoted, since some are words of SQL. */
export function columnOf(field: string): string {
  return `\`${snakeCase(field)}\``;
}

export function snakeCase(name: string): string {
  return name.replace(/[A-Z]/g, (letter) => `_${letter.toLowerCase()}`);
}

/** The FROM item `j`, with these rows. Each has its `place` among them, from 1. */
export function givenRows(fields: readonly string[], rows: readonly (readonly unknown[])[]): string {
  // Numbers go as text too, since MySQL rounds those that it reads from JSON.
  const json = JSON.stringify(rows.map((row) => row.map(textOf)));
  return keptRows(literal(json), fields);
}

/**
 * A statement that keeps some fields of a query's rows in a session variable, which is NULL if there are none. Any
 * other statement than a SELECT would lock what it reads, and wait for it.
 */
export function keepRows(variable: string, fields: readonly string[], query: string, order = ''): string {
  const values = fields.map((field) => `CONVERT(${columnOf(field)} USING utf8mb4)`);
  const list = `GROUP_CONCAT(JSON_ARRAY(${values.join()}) ${order})`;
  return `SELECT CONCAT('[', ${list}, ']') INTO ${variable} FROM (${query}) kept`;
}

/** The FROM item `j`, with the rows that `keepRows` has kept. */
export function keptRows(variable: string, fields: readonly string[]): string {
  const columns = fields.map((field, index) => `${columnOf(field)} LONGBLOB PATH '$[${index}]'`);
  return `JSON_TABLE(CONVERT(${variable} USING utf8mb4), '$[*]' COLUMNS (place FOR ORDINALITY, ${columns.join()})) j`;
}

export function unionOf(queries: readonly string[]): string {
  return queries.map((query) => `(${query})`).join(' UNION ALL ');
}

function textOf(value: unknown): string | null {
  if (value === null || value === undefined) return null;
  if (typeof value === 'string') return value.replace(/\p{Cs}/gu, '\uFFFD');
  return typeof value === 'boolean' ? String(Number(value)) : JSON.stringify(value);
}

function toBase64(text: string): string {
  return Buffer.from(text).toString('base64');
}
