const LONGEST_SECONDS = 3600;

/** The wait after an attempt has failed. The first is one to two times `retryDelaySeconds`, and later ones double. */
export function backOffSeconds(retryDelaySeconds: number, attempt: number): number {
  const seconds = retryDelaySeconds * 2 ** Math.min(attempt - 1, 15) * (1 + Math.random());
  return Math.min(seconds, Math.max(retryDelaySeconds, LONGEST_SECONDS));
}
