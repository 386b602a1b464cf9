import type { EventSummary } from '../../durable/stored-events.js';
import { errorText } from '../view/format.js';
import { type Content, html } from '../view/html.js';
import { deliveryLink, hint, longText, section, stateBadge } from '../view/parts.js';
import type { Visit } from '../visit.js';

const MOST_BLOCKERS = 3;

/** The deliveries that hold the keys of these. It is those that need the cure. */
export async function blockersSection(
  admin: Visit['admin'],
  deliveries: readonly EventSummary[],
): Promise<Content> {
  const blocked = deliveries.filter(({ blockedBy }) => blockedBy !== undefined);
  const oneOfEach = [
    ...new Map(blocked.map((each) => [`${each.blockedBy} ${each.instance}`, each])).values(),
  ];
  const found = await Promise.all(
    oneOfEach.slice(0, MOST_BLOCKERS).map(({ blockedBy, instance }) => admin.get(blockedBy!, instance)),
  );
  const cards = found
    .filter((blocker) => blocker !== undefined)
    .map(
      ({ id, instance, eventName, state, error }) =>
        html`<div class="card padded">
          <div class="name">${eventName} ${deliveryLink({ id, instance })} ${stateBadge(state)}</div>
          ${error !== undefined && longText(errorText(error), 400)}
        </div>`,
    );
  if (cards.length === 0) return undefined;
  const advice = 'A key goes on when the delivery that blocks it succeeds or is cancelled.';
  return section('Blocked by', [
    cards,
    hint([oneOfEach.length > MOST_BLOCKERS && 'There are more. ', advice]),
  ]);
}
