import { clearTimeout, setTimeout } from 'node:timers';

/** Settles as `work` does or, if that takes longer than `milliseconds`, as `whenLate` does. */
export async function withTimeLimit<T>(
  work: Promise<T>,
  milliseconds: number,
  whenLate: () => T,
): Promise<T> {
  let timer: NodeJS.Timeout | undefined;
  const late = new Promise<void>((resolve) => {
    timer = setTimeout(resolve, milliseconds);
  });
  try {
    return await Promise.race([work, late.then(whenLate)]);
  } finally {
    clearTimeout(timer);
  }
}
