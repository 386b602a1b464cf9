import type { NewRow, NewRows } from '../driver/delivery-row.js';
import { byServer, columnOf, givenRows, NOW } from './sql-text.js';
import type { Tables } from './tables.js';

/** What stands in each field of a new delivery that lacks it. */
const DEFAULTS = {
  listener: null,
  id: null,
  state: null,
  eventName: null,
  data: null,
  bodyId: null,
  bodyLength: 0,
  hold: null,
  retries: null,
  retryDelaySeconds: null,
  timeoutSeconds: null,
  key: null,
  groupKey: '',
  idempotencyHash: null,
  isUnique: false,
  isSubmitted: false,
  priority: 0,
  dueAt: null,
  delaySeconds: 0,
  maxSeconds: null,
};

type Field = keyof typeof DEFAULTS;

const FIELDS = Object.keys(DEFAULTS) as Field[];
const STORED_AS_GIVEN = FIELDS.slice(0, FIELDS.indexOf('dueAt'));
const COLUMNS = `position, ${STORED_AS_GIVEN.map(columnOf).join()}, published_at, due_at, debounce_until`;

/**
 * One or two plain inserts, which lock nothing but their new rows. `sqlFor` is called for the values in their order, and
 * `statement` when those of one are complete.
 */
export function insertStatements<Statement>(
  tables: Tables,
  rows: NewRows,
  sqlFor: (value: unknown) => string,
  statement: (text: string) => Statement,
): Statement[] {
  const statements: Statement[] = [];
  if (rows.bodies.length > 0) {
    const tuples = rows.bodies.map(({ id, body }) => `(${sqlFor(id)}, ${sqlFor(JSON.stringify(body))})`);
    statements.push(statement(`INSERT INTO ${tables.sharedBody} (id, body) VALUES ${tuples.join()}`));
  }
  const tuples = valuesOf(rows).map(
    (values) => `(${expressions(tables, (field) => sqlFor(values[field]), 'published_at')})`,
  );
  return [...statements, statement(`INSERT INTO ${tables.delivery} (${COLUMNS}) VALUES ${tuples.join()}`)];
}

/** Inserts the rows of those changes for which `isDone`, a condition on `j.change`, is true. */
export function insertStatementsOfChanges(
  tables: Tables,
  inserts: readonly { readonly change: number; readonly rows: NewRows }[],
  isDone: string,
): string[] {
  const bodies = inserts.flatMap(({ change, rows }) =>
    rows.bodies.map(({ id, body }) => [change, id, JSON.stringify(body)]),
  );
  const deliveries = inserts.flatMap(({ change, rows }) =>
    valuesOf(rows).map((values) => [change, ...FIELDS.map((field) => values[field])]),
  );
  const statements: string[] = [];
  if (bodies.length > 0) {
    statements.push(`INSERT INTO ${tables.sharedBody} (id, body)
      SELECT id, body FROM ${givenRows(['change', 'id', 'body'], bodies)} WHERE ${isDone}`);
  }
  if (deliveries.length > 0) {
    statements.push(`INSERT INTO ${tables.delivery} (${COLUMNS}) SELECT ${expressions(tables, (field) => `j.${columnOf(field)}`, NOW)}
      FROM ${givenRows(['change', ...FIELDS], deliveries)} WHERE ${isDone}`);
  }
  return statements;
}

function valuesOf({ deliveries, bodies }: NewRows): Record<Field, unknown>[] {
  const lengths = new Map(bodies.map(({ id, body }) => [id, body.length]));
  return deliveries.map((delivery) => {
    const values: Record<Field, unknown> = { ...DEFAULTS };
    for (const field of FIELDS) values[field] = delivery[field as keyof NewRow] ?? DEFAULTS[field];
    values.bodyLength = delivery.data.body?.length ?? lengths.get(delivery.bodyId!) ?? 0;
    return values;
  });
}

function expressions(tables: Tables, sqlOf: (field: Field) => string, publishedAt: string): string {
  const position = byServer('NULL', `NEXTVAL(${tables.position})`);
  return `${position}, ${STORED_AS_GIVEN.map(sqlOf).join()}, ${NOW},
    COALESCE(${sqlOf('dueAt')} + 0, ${publishedAt} + ${sqlOf('delaySeconds')} * 1e3), ${publishedAt} + ${sqlOf('maxSeconds')} * 1e3`;
}
