// What becomes of the subscriptions and the copies of instances that have gone.

import { groupBy } from '../../../support/group-by.js';
import type { Change } from '../driver/changes.js';
import type { DeliveryRow, RowValues, StoreTime } from '../driver/delivery-row.js';
import type { Records } from '../driver/records.js';
import { changeOf } from './row-change.js';

type Instance = Records['instance'];
type StoredSubscription = Records['subscription'];

/** Who gets the events of a listener that has, or had, `everyInstance`. */
export interface Audience {
  /** The ids of the instances that get a copy. */
  readonly receivers: ReadonlySet<string>;
  readonly isSubscribed: boolean;
  /** A deploy has taken `everyInstance` away. */
  readonly isOrdinary: boolean;
}

const ADMITTED_AGAIN: RowValues = {
  instance: '',
  state: 'incoming',
  claim: null,
  isAhead: false,
  attempts: 0,
  crashesInARow: 0,
  isSuspect: false,
  errorGroup: null,
  errors: null,
};

/**
 * A version of a listener that no instance runs ends at once if a newer one is running. If an older one is, the deploy
 * may be restarting its only new instance, so the version lasts while an instance that had it was seen since `recently`.
 */
export function replacedSubscriptions(
  subscriptions: readonly StoredSubscription[],
  instances: readonly Instance[],
  recently: StoreTime,
): StoredSubscription[] {
  const running = new Set(instances.flatMap(({ gone, fingerprints }) => (gone ? [] : fingerprints)));
  const remembered = new Set(
    instances.flatMap(({ seenAt, fingerprints }) => (seenAt > recently ? fingerprints : [])),
  );
  const replaces = (other: StoredSubscription, own: StoredSubscription): boolean =>
    running.has(other.fingerprint) &&
    (!remembered.has(own.fingerprint) || (other.firstSeen ?? 0) > (own.firstSeen ?? 0));
  return [...groupBy(subscriptions, ({ listener }) => listener).values()].flatMap((versions) =>
    versions.filter((own) => !running.has(own.fingerprint) && versions.some((other) => replaces(other, own))),
  );
}

export function audienceOf(
  listener: string,
  subscriptions: readonly StoredSubscription[],
  instances: readonly Instance[],
): Audience {
  const versions = subscriptions.filter((subscription) => subscription.listener === listener);
  const receivers = instances.filter(({ gone, broadcasts }) => !gone && broadcasts.includes(listener));
  return {
    receivers: new Set(receivers.map(({ id }) => id)),
    isSubscribed: versions.length > 0,
    isOrdinary: versions.some(({ everyInstance }) => !everyInstance),
  };
}

/** Whether the deliveries that have not been copied yet have nobody to be copied for. */
export function isUnheard({ receivers, isSubscribed, isOrdinary }: Audience): boolean {
  return receivers.size === 0 && isSubscribed && !isOrdinary;
}

/**
 * Deletes the rows that no instance will take. If the listener has become an ordinary one, the last copy of each event
 * is admitted again, for any instance. `rows` has all the copies of its deliveries.
 */
export function droppedCopies(rows: readonly DeliveryRow[], audience: Audience): Change[] {
  const isAbandoned = ({ instance, state }: DeliveryRow): boolean =>
    instance ? !audience.receivers.has(instance) : state === 'incoming' && isUnheard(audience);
  return [...groupBy(rows, ({ id }) => id).values()].flatMap((copies) => {
    const abandoned = copies.filter(isAbandoned);
    const isLast = audience.isOrdinary && abandoned.length === copies.length;
    const kept = isLast ? abandoned.findLast(({ ending }) => ending === null) : undefined;
    const changed = abandoned.map((row) => changeOf(row, row === kept ? ADMITTED_AGAIN : undefined));
    return changed.length > 0 ? [{ rows: changed }] : [];
  });
}
