import type { NewRow, NewRows } from '../driver/delivery-row.js';

/** A call of one of the functions that insert. */
export interface Insertion {
  readonly call: string;
  readonly values: (string | null)[];
}

/** The two arguments of `durable_insert`, which takes the JSON of each. */
export function toInsertArguments({ deliveries, bodies }: NewRows): {
  deliveries: object[];
  bodies: object[];
} {
  return { deliveries: deliveries.map(toColumns), bodies: [...bodies] };
}

export function insertionOf(rows: NewRows): Insertion {
  const [first] = rows.deliveries;
  if (rows.deliveries.length === 1 && isPlain(first!)) return plainInsertionOf(first!);
  const { deliveries, bodies } = toInsertArguments(rows);
  return {
    call: 'durable_insert($1::text, $2::text)',
    values: [JSON.stringify(deliveries), JSON.stringify(bodies)],
  };
}

/** Gives one row if `condition` holds. FOR UPDATE keeps a load balancer off the standbys. */
export function insertSql(schema: string, { call }: Insertion, condition?: string): string {
  return `SELECT ${schema}.${call} AS stored ${condition ? `WHERE ${condition} ` : ''}FOR UPDATE`;
}

function isPlain({ state, priority, bodyId, key, groupKey, isSubmitted, dueAt }: NewRow): boolean {
  return state === 'waiting' && !(priority || bodyId || key || groupKey || isSubmitted || dueAt);
}

function plainInsertionOf(row: NewRow): Insertion {
  const settings = [row.retries, row.retryDelaySeconds, row.timeoutSeconds];
  return {
    call: 'durable_insert_plain($1::text, $2::text, $3::text, $4::text, $5::text, $6::text, $7::text)',
    values: [
      row.listener,
      row.id,
      row.eventName,
      JSON.stringify(row.data),
      ...settings.map((each) => each?.toString() ?? null),
    ],
  };
}

function toColumns(row: NewRow): object {
  return {
    listener: row.listener,
    id: row.id,
    state: row.state,
    hold: row.hold,
    event_name: row.eventName,
    data: row.data,
    body_id: row.bodyId,
    retries: row.retries,
    retry_delay_seconds: row.retryDelaySeconds,
    timeout_seconds: row.timeoutSeconds,
    key: row.key,
    group_key: row.groupKey,
    idempotency_hash: row.idempotencyHash,
    is_unique: row.isUnique,
    is_submitted: row.isSubmitted,
    priority: row.priority,
    due_at: row.dueAt,
    delay_seconds: row.delaySeconds,
    max_seconds: row.maxSeconds,
  };
}
