import { concatMap, isObservable, lastValueFrom } from 'rxjs';
import { isEvent } from '../events/event-type.js';
import type { DeliveryOptions, Publication } from '../events/publication.js';
import type { Listener } from '../listeners/listener.js';
import { keepResult } from '../listeners/returned-values.js';
import { andThen, DONE } from '../support/promises.js';

/** Where the events that listeners return are published. */
export interface Outlet {
  /** Never throws. */
  publish(event: unknown, options: DeliveryOptions | undefined): Promise<void>;
}

/** Publishes what a listener returned, as far as `publishResult` allows, one event after another. */
export function publishReplies(
  outlet: Outlet,
  listener: Listener,
  result: unknown,
  publication: Publication,
): Promise<void> {
  // Unless it is subscribed to, an Observable's work would silently never happen.
  if (isObservable(result)) {
    const replies = result.pipe(concatMap((item) => publishReplies(outlet, listener, item, publication)));
    return lastValueFrom(replies, { defaultValue: undefined });
  }
  if (result !== undefined && publication.delivery) keepResult(publication.delivery, result);
  const { publishResult } = listener.options;
  if (publishResult === false || (!publishResult && typeof result !== 'object')) return DONE;
  const replies = (Array.isArray(result) ? (result as unknown[]) : [result]).filter((item) =>
    publishResult ? item !== null && item !== undefined : isEvent(item),
  );
  const contextId = publication.options?.contextId;
  const publish = (reply: unknown): Promise<void> => outlet.publish(reply, contextId && { contextId });
  return replies.reduce<Promise<void>>((earlier, reply) => andThen(earlier, () => publish(reply)), DONE);
}
