import type { NewDelivery } from '../new-delivery.js';
import { escapeListenerId } from '../listener-id.js';

/** From about here PostgreSQL moves a value out of its row anyway. */
const SHORTEST_SHARED_BODY = 2000;

/** Of one statement. */
const MOST_DELIVERIES = 1000;
const MOST_CHARACTERS = 16_000_000;

/** A thousand years. */
export const NO_MAX_SECONDS = 31_557_600_000;

/** The two arguments of `durable_insert`. A large body is written once, however many listeners get it. */
export interface Rows {
  readonly deliveries: object[];
  readonly bodies: { readonly id: string; readonly body: string }[];
}

export function rowsOf(newDeliveries: readonly NewDelivery[], hold?: string): Rows {
  const bodyIds = new Map<string, string>();
  const deliveries = newDeliveries.map((delivery) => {
    const { body } = delivery.data;
    if (body.length < SHORTEST_SHARED_BODY) return rowOf(delivery, undefined, hold);
    // Ids rise with time, so the index of bodies is written in one place.
    if (!bodyIds.has(body)) bodyIds.set(body, delivery.id);
    return rowOf(delivery, bodyIds.get(body), hold);
  });
  return { deliveries, bodies: Array.from(bodyIds, ([body, id]) => ({ id, body })) };
}

/** Into the deliveries of each statement. */
export function* inStatements(deliveries: readonly NewDelivery[]): Generator<NewDelivery[]> {
  let part: NewDelivery[] = [];
  let characters = 0;
  for (const delivery of deliveries) {
    if (part.length === MOST_DELIVERIES || characters > MOST_CHARACTERS) {
      yield part;
      part = [];
      characters = 0;
    }
    part.push(delivery);
    characters += delivery.data.body.length;
  }
  yield part;
}

/** A call of one of the functions that insert. */
export interface Insertion {
  readonly call: string;
  readonly values: (string | null)[];
}

/** Each argument is the JSON of a part of `Rows`. */
export function insertionOfRows(deliveries: string, bodies: string): Insertion {
  return { call: 'durable_insert($1::text, $2::text)', values: [deliveries, bodies] };
}

export function insertionOf(newDeliveries: readonly NewDelivery[]): Insertion {
  const [first] = newDeliveries;
  if (newDeliveries.length === 1 && isPlain(first!)) return plainInsertionOf(first!);
  const { deliveries, bodies } = rowsOf(newDeliveries);
  return insertionOfRows(JSON.stringify(deliveries), JSON.stringify(bodies));
}

/** Gives one row if `condition` holds. FOR UPDATE keeps a load balancer off the standbys. */
export function insertSql(schema: string, { call }: Insertion, condition?: string): string {
  return `SELECT ${schema}.${call} AS stored ${condition ? `WHERE ${condition} ` : ''}FOR UPDATE`;
}

function isPlain(delivery: NewDelivery): boolean {
  const { plan, data } = delivery;
  return firstState(delivery) === 'waiting' && !plan?.priority && data.body.length < SHORTEST_SHARED_BODY;
}

function plainInsertionOf({ listenerId, id, data, plan }: NewDelivery): Insertion {
  const settings = [plan?.retries, plan?.retryDelaySeconds, plan?.timeoutSeconds];
  return {
    call: 'durable_insert_plain($1::text, $2::text, $3::text, $4::text, $5::text, $6::text, $7::text)',
    values: [
      escapeListenerId(listenerId),
      id,
      data.event,
      JSON.stringify(data),
      ...settings.map((each) => each?.toString() ?? null),
    ],
  };
}

function rowOf(delivery: NewDelivery, bodyId: string | undefined, hold: string | undefined): object {
  const { listenerId, id, data, plan, idempotencyHash } = delivery;
  return {
    listener: escapeListenerId(listenerId),
    id,
    state: hold ? 'incoming' : firstState(delivery),
    hold,
    event_name: data.event,
    data: bodyId ? { ...data, body: undefined } : data,
    body_id: bodyId,
    retries: plan?.retries,
    retry_delay_seconds: plan?.retryDelaySeconds,
    timeout_seconds: plan?.timeoutSeconds,
    key: plan?.key,
    idempotency_hash: idempotencyHash,
    priority: plan?.priority,
    delay_seconds: plan?.delaySeconds,
    max_seconds: plan?.debounce && (plan.debounce.maxSeconds ?? NO_MAX_SECONDS),
  };
}

function firstState({ needsAdmission, plan }: NewDelivery): string {
  if (needsAdmission) return 'incoming';
  return plan?.delaySeconds ? 'delayed' : 'waiting';
}
