import { piecesOf } from '../../../../support/pieces.js';
import type { HistoryFilter } from '../../delivery-admin.js';
import { escapeListenerId } from '../../listener-id.js';
import type { MysqlStore } from '../mysql-store.js';
import { literal, unionOf } from '../sql-text.js';

// Every index of deliveries and of the history begins with the listener, so a search is made for each.

const LISTENERS_AT_ONCE = 200;

/** Those that have a row in the table, or the one that the filter names. */
export async function listenersIn(
  { database }: MysqlStore,
  table: string,
  { listenerId }: HistoryFilter = {},
): Promise<string[]> {
  if (listenerId !== undefined) return [escapeListenerId(listenerId)];
  const rows = await database.read<{ listener: string }>(
    `SELECT listener FROM ${table} FORCE INDEX (PRIMARY) GROUP BY listener ORDER BY listener`,
  );
  return rows.map(({ listener }) => listener);
}

export interface Search {
  readonly columns: string;
  /** Which index to use. */
  readonly hint?: string;
  /** A condition on the row `d`. */
  readonly condition: string;
  /** What follows it for each listener. */
  readonly rest: string;
  /** What follows the rows of many listeners together. */
  readonly forAll?: string;
}

/** The rows of each listener's search. They are in no order. */
export async function searchEach<Row>(
  store: MysqlStore,
  table: string,
  filter: HistoryFilter,
  { columns, hint = '', condition, rest, forAll = '' }: Search,
): Promise<Row[]> {
  const queries = (await listenersIn(store, table, filter)).map(
    (listener) =>
      `SELECT ${columns} FROM ${table} d ${hint} WHERE d.listener = ${literal(listener)} AND ${condition} ${rest}`,
  );
  const parts: Row[][] = [];
  for (const piece of piecesOf(queries, LISTENERS_AT_ONCE))
    parts.push(await store.database.read<Row>(`SELECT * FROM (${unionOf(piece)}) found ${forAll}`));
  return parts.flat();
}

export function byId(a: { readonly id: string }, b: { readonly id: string }): number {
  return Number(a.id > b.id) - Number(a.id < b.id);
}
