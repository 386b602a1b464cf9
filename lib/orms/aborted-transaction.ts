import { isObject } from '../support/check-options.js';
import { LIBRARIES } from './libraries.js';

/**
 * After a failed statement PostgreSQL answers COMMIT with a rollback, and most libraries take that for success.
 * Only pg's own client, or one more statement, shows it. False if the handle cannot run one.
 */
export async function isAborted(handle: unknown): Promise<boolean> {
  try {
    await sendProbe(handle);
    return false;
  } catch (error) {
    return saysAborted(error);
  }
}

/** Nothing if the handle is of no library that we know. */
export function sendProbe(handle: unknown): PromiseLike<unknown> | undefined {
  for (const library of LIBRARIES) {
    const outcome = library.probe(handle);
    if (outcome) return outcome;
  }
  return undefined;
}

// Any other failure either fails the commit too, or is only a database that dislikes the statement.
export function saysAborted(error: unknown, depth = 0): boolean {
  if (!isObject(error) || depth > 4) return false;
  const { code, message, cause } = error as Record<string, unknown>;
  return code === '25P02' || String(message).includes('25P02') || saysAborted(cause, depth + 1);
}
