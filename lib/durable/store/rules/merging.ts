import type { DeliveryRow } from '../driver/delivery-row.js';

/** What a new delivery does to the admitted ones of its key. */
export interface Merge {
  /** Those that stay, in their order. */
  readonly admitted: readonly DeliveryRow[];
  /** Missing if it is dropped. */
  readonly arrival?: DeliveryRow;
  /** The deliveries that give way, and the one that stands for them. */
  readonly merged?: { readonly rows: readonly DeliveryRow[]; readonly into: string };
}

export function merge(admitted: readonly DeliveryRow[], arrival: DeliveryRow): Merge {
  if (arrival.isUnique) return keepFirst(admitted, arrival);
  if (arrival.debounceUntil !== null) return keepLast(admitted, arrival);
  return { admitted, arrival };
}

/** `unique`: a repeat is dropped while its key has a delivery that will still run, or is running. */
function keepFirst(admitted: readonly DeliveryRow[], arrival: DeliveryRow): Merge {
  const first = admitted.find(({ state, ending }) => state !== 'failed' && ending === null);
  return first ? dropFor(first, admitted, arrival) : { admitted, arrival };
}

/** `debounce`: it replaces the earlier ones. One that is active is only not tried again. */
function keepLast(admitted: readonly DeliveryRow[], arrival: DeliveryRow): Merge {
  const earlier = admitted.filter(({ debounceUntil, ending }) => debounceUntil !== null && ending === null);
  const idle = earlier.filter(({ claim }) => claim === null);
  // Written after the arrival, and committed before it.
  const later = idle.find((row) => row.position > arrival.position && row.publishedAt > arrival.publishedAt);
  if (later) return dropFor(later, admitted, arrival);
  const isSubmitted = arrival.isSubmitted || earlier.some((row) => row.isSubmitted);
  return {
    admitted: admitted
      .filter((row) => !idle.includes(row))
      .map((row) => (earlier.includes(row) ? { ...row, ending: 'replaced' } : row)),
    arrival: idle.reduce(replacing, { ...arrival, isSubmitted }),
    merged: { rows: earlier, into: arrival.id },
  };
}

/** It takes the other's deadline, unless that has had an error, and its place if that was due. */
function replacing(arrival: DeliveryRow, other: DeliveryRow): DeliveryRow {
  const debounceUntil = Math.min(arrival.debounceUntil!, other.errors ? Infinity : other.debounceUntil!);
  const wasDue = other.attempts === 0 && other.dueAt <= arrival.publishedAt;
  const dueAt = Math.min(arrival.dueAt, debounceUntil, wasDue ? other.dueAt : Infinity);
  return { ...standingFor(arrival, other), debounceUntil, dueAt };
}

function dropFor(kept: DeliveryRow, admitted: readonly DeliveryRow[], arrival: DeliveryRow): Merge {
  return {
    admitted: admitted.map((row) => (row === kept ? standingFor(kept, arrival) : row)),
    merged: { rows: [arrival], into: kept.id },
  };
}

/** The more urgent priority holds, and whoever waits for the other now waits for this one. */
function standingFor(row: DeliveryRow, other: DeliveryRow): DeliveryRow {
  const priority = Math.min(row.priority, other.priority);
  const isSubmitted = row.isSubmitted || other.isSubmitted;
  return priority === row.priority && isSubmitted === row.isSubmitted
    ? row
    : { ...row, priority, isSubmitted };
}
