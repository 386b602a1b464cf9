/** Among the ids of a wake-up: a submitted delivery has ended, or failed for good. No listener has this id. */
export const ENDED = '(a submitted delivery has ended)';
