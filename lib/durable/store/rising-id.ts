import { randomUUID } from 'node:crypto';

const IDS_PER_MILLISECOND = 0x1000;
let time = 0;
let count = 0;
let timeText = '';

/** A version 7 UUID that is greater than the one before: deliveries are listed by id. */
export function risingId(): string {
  count++;
  const now = Date.now();
  if (now > time || count === IDS_PER_MILLISECOND || timeText === '') {
    time = Math.max(now, time + 1);
    count = 0;
    const hex = time.toString(16).padStart(12, '0');
    timeText = `${hex.slice(0, 8)}-${hex.slice(8)}`;
  }
  return `${timeText}-7${count.toString(16).padStart(3, '0')}${randomUUID().slice(18)}`;
}
