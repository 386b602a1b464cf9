import type { Job, JobQueue } from '../store/event-store.js';
import { ABORT_AFTER_SECONDS } from '../timings.js';
import { type Attempt, InterruptionError } from './attempt.js';

/** Tells the store which jobs this instance still has, and aborts the attempts that were taken over. */
export async function sendHeartbeat(
  queue: JobQueue,
  running: ReadonlyMap<Attempt, unknown>,
  unrecorded: readonly Job[],
): Promise<void> {
  const attempts = new Map(Array.from(running.keys(), (attempt) => [attempt.job, attempt]));
  if (attempts.size + unrecorded.length === 0) return;
  const sentAt = performance.now();
  const { kept, lost } = await queue.keep([...attempts.keys(), ...unrecorded]);
  for (const attempt of kept.flatMap((job) => attempts.get(job) ?? [])) attempt.keptAt = sentAt;
  for (const attempt of lost.flatMap((job) => attempts.get(job) ?? [])) {
    if (!running.has(attempt)) continue;
    attempt.abort(
      new InterruptionError('The job was taken over, because its heartbeat did not reach the store.'),
    );
  }
}

/** It needs no answer from the store, which may be what is missing. */
export function interruptUnkept(attempts: Iterable<Attempt>): void {
  const oldest = performance.now() - ABORT_AFTER_SECONDS * 1000;
  for (const attempt of attempts) {
    if (attempt.keptAt > oldest) continue;
    const message = `The job is about to be taken over, because no heartbeat has reached the store for ${ABORT_AFTER_SECONDS} s.`;
    attempt.interrupt(new InterruptionError(message));
  }
}
