import type { Failure, Outcome } from '../../durable/store/dispatch.js';
import type { MemoryDelivery, MemoryState, PastError } from './memory-state.js';

const LATEST_ERRORS = 9;

/** Records how an attempt has ended. Returns whether that has put the delivery on the failed list. */
export function record(state: MemoryState, outcome: Outcome): boolean {
  const delivery = state.deliveries.get(outcome.delivery.id);
  if (!delivery) return false;
  if (outcome.result === 'completed' || isReplaced(state, delivery)) {
    state.deliveries.delete(delivery.id);
    if (outcome.result === 'completed') keep(state, delivery, outcome.keepSeconds);
    return false;
  }
  delivery.isPostponed = outcome.result === 'returned' && outcome.delaySeconds > 0;
  if (outcome.result === 'failed') return fail(state, delivery, outcome);
  delivery.attempts--;
  delivery.phase = delivery.errors.length > 0 ? 'retrying' : 'ready';
  if (outcome.delaySeconds > 0) delivery.dueAt = Date.now() + outcome.delaySeconds * 1000;
  return false;
}

function isReplaced(state: MemoryState, delivery: MemoryDelivery): boolean {
  const isLater = (other: MemoryDelivery): boolean =>
    other !== delivery && other.plan?.key === delivery.plan?.key && other.debounceUntil !== undefined;
  return delivery.debounceUntil !== undefined && state.deliveriesOf(delivery.listenerId).some(isLater);
}

function keep(state: MemoryState, delivery: MemoryDelivery, seconds: number): void {
  if (seconds === 0) return;
  const { id, listenerId, data, attempts, publishedAt, plan } = delivery;
  const [deliveredAt, expiresAt] = [new Date(), Date.now() + seconds * 1000];
  state.history.push({
    id,
    listenerId,
    eventName: data.event,
    attempts,
    publishedAt,
    deliveredAt,
    key: plan?.key,
    expiresAt,
  });
}

function fail(state: MemoryState, delivery: MemoryDelivery, { error, mayRetry, notice }: Failure): boolean {
  const at = new Date();
  if (delivery.errors.at(-1)?.group !== error.group) delivery.failingSince = at;
  const [first, ...later] = [
    ...delivery.errors.map(cutShorter),
    { ...error, attempt: delivery.attempts, at },
  ];
  delivery.errors = [first, ...later.slice(-LATEST_ERRORS)];
  delivery.dueAt = at.getTime();
  delivery.phase = mayRetry && delivery.attempts < delivery.allowedAttempts ? 'retrying' : 'failed';
  if (delivery.phase === 'failed' && notice) state.add(notice.deliveries);
  return delivery.phase === 'failed';
}

/** As the real store cuts the errors before the latest. */
function cutShorter(error: PastError): PastError {
  return { ...error, message: error.message.slice(0, 1000), stack: error.stack?.slice(0, 2000) };
}
