import { entryOf } from '../../../support/maps.js';
import type { DeliveryRow, StoreTime } from '../driver/delivery-row.js';
import { isTimeField } from '../driver/records.js';

/** All that a `DeliveryRow` has beside what never changes. */
export const CHANGING_FIELDS = [
  ...[
    'instance',
    'state',
    'position',
    'publishedAt',
    'dueAt',
    'priority',
    'groupKey',
    'key',
    'debounceUntil',
  ],
  ...['idempotencyHash', 'isUnique', 'isSubmitted', 'hold', 'claim', 'isAhead', 'ending', 'attempts'],
  ...[
    'crashesInARow',
    'isSuspect',
    'isPostponed',
    'retries',
    'retryDelaySeconds',
    'timeoutSeconds',
    'errors',
  ],
  ...['errorGroup', 'failingSince', 'failedAt'],
] as readonly (keyof DeliveryRow)[];

const columns = new Map<string, string>();

export function columnOf(field: string): string {
  return entryOf(columns, field, () => field.replace(/[A-Z]/g, (letter) => `_${letter.toLowerCase()}`));
}

/** SQL for a `timestamptz` as a `StoreTime`. */
export function storeTime(timestamp: string): string {
  return `date_part('epoch', ${timestamp}) * 1000`;
}

/** A select list on the delivery `d`, whose JSON is a `DeliveryRow`. */
export const ROW_FIELDS = ['listener', 'id', 'revision', 'eventName', ...CHANGING_FIELDS]
  .map(
    (field) =>
      `${isTimeField(field) ? storeTime(`d.${columnOf(field)}`) : `d.${columnOf(field)}`} AS "${field}"`,
  )
  .join(', ');

/** As `jsonb_populate_record` reads a row. */
export function toColumns(values: object): Record<string, unknown> {
  const row: Record<string, unknown> = {};
  for (const [field, value] of Object.entries(values) as [string, unknown][])
    row[columnOf(field)] = typeof value === 'number' && isTimeField(field) ? toTimestamp(value) : value;
  return row;
}

/** From what `to_json` makes of a row. */
export function fromColumns<Row>(row: object): Row {
  const values: Record<string, unknown> = {};
  for (const [column, value] of Object.entries(row) as [string, unknown][]) {
    const field = column.replace(/_(.)/g, (_, letter: string) => letter.toUpperCase());
    values[field] = typeof value === 'string' && isTimeField(field) ? fromTimestamp(value) : value;
  }
  return values as Row;
}

// A `Date` has whole milliseconds, and PostgreSQL has microseconds.

export function toTimestamp(time: StoreTime): string {
  const microseconds = Math.round(time * 1000);
  const text = new Date(Math.floor(microseconds / 1000)).toISOString();
  return `${text.slice(0, -1)}${String(microseconds % 1000).padStart(3, '0')}Z`;
}

function fromTimestamp(text: string): StoreTime {
  return Date.parse(text) + Number(`0.${/\.\d{3}(\d+)/.exec(text)?.[1] ?? 0}`);
}
