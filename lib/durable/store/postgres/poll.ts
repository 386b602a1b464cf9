import type { Appetite } from '../dispatch.js';
import { unescapeListenerId } from '../listener-id.js';
import { NO_FLOOR } from './admission-floor.js';
import type { Survey } from './exchange-messages.js';
import type { ListenerLine } from './listener-line.js';
import type { StoreSql } from './store-sql.js';

export interface Polled extends Appetite {
  readonly line: ListenerLine;
  /** This instance, if the listener has copies for it. */
  readonly instance: string | undefined;
}

/**
 * The listeners for which an exchange has something to do. The poll reads from the heads of the indexes. Where that costs
 * too much, it leaves the look to a claim, which has a cursor, and only raises the floor of admission.
 */
export async function poll(
  sql: StoreSql,
  polled: readonly Polled[],
  aheadSeconds: number,
): Promise<string[]> {
  const cheap = polled.filter(({ line }) => !line.headCost.isHigh);
  const costly = polled.filter(({ line }) => line.headCost.isHigh);
  const stale = polled.filter(({ line }) => line.headCost.isStale);
  const [due, { headCosts, horizon }] = await sql.run<[string[], Survey]>(
    `SELECT json_build_array(${sql.schema}.durable_poll($1), ${sql.schema}.durable_survey($1))`,
    {
      aheadSeconds,
      listeners: cheap.map(({ line: { listener }, instance, freeSlots, limits }) => ({
        listener,
        instance,
        hasFreeSlots: freeSlots > 0,
        most: limits.globalConcurrency,
      })),
      heads: stale.map(({ line: { listener }, instance = '' }) => ({ listener, instance })),
      // Now and then from the head, since a deploy that takes `everyInstance` away makes old deliveries incoming again.
      floors: costly.map(({ line: { listener, headCost, floor } }) => ({
        listener,
        ...(headCost.isStale ? NO_FLOOR : floor.value),
      })),
    },
  );

  const dueIds = due.map(unescapeListenerId);
  costly.forEach(({ line, listenerId, freeSlots }, index) => {
    const firstIncoming = horizon!.firstIncoming[index]!;
    line.floor.raise(horizon!, firstIncoming);
    if (freeSlots > 0 || firstIncoming !== null) dueIds.push(listenerId);
  });
  stale.forEach(({ line }, index) => {
    line.headCost.measured(headCosts[index]!);
    if (!line.headCost.isHigh) line.floor.forget();
  });
  return dueIds;
}
