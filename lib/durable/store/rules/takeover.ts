/**
 * Whether a delivery may be what kills its process: it was in hand at two crashes in a row, or at one and has one attempt
 * left. An instance runs one suspect at a time. For a delivery that has no claim.
 */
export function isSuspect(row: { crashesInARow: number; attempts: number; retries: number | null }): boolean {
  const { crashesInARow, attempts, retries } = row;
  return crashesInARow > 1 || (crashesInARow === 1 && attempts >= (retries ?? Infinity));
}

/**
 * Whether a crash costs a claimed delivery no attempt. One that was claimed ahead may not have begun. It is spared only
 * once, in case it is the cause, and not on its last attempt, which must not run twice.
 */
export function isSparedByCrash(row: {
  isAhead: boolean;
  crashesInARow: number;
  attempts: number;
  retries: number;
}): boolean {
  return row.isAhead && row.crashesInARow === 0 && row.attempts <= row.retries;
}
