import type { Floor, Horizon } from './exchange-messages.js';

export const NO_FLOOR: Floor = { floor: 0 };

/**
 * The position up to which no delivery of a listener is incoming, so that admission need not pass the deleted rows
 * below it. Unlike a claim's cursor it must be exact: to miss a late commit would break a key's order.
 */
export class AdmissionFloor {
  value = NO_FLOOR;

  /** `firstIncoming` has been looked for above the floor as it is now, or from the head. */
  raise({ lastPosition, open }: Horizon, firstIncoming: number | null): void {
    const { floor, unlessEnded } = this.value;
    // The sequence has been set back.
    if (lastPosition < floor) return this.forget();
    this.value = {
      floor: Math.min(lastPosition, (firstIncoming ?? Infinity) - 1),
      unlessEnded: Object.fromEntries(open.map((id) => [id, unlessEnded?.[id] ?? floor])),
    };
  }

  forget(): void {
    this.value = NO_FLOOR;
  }
}
