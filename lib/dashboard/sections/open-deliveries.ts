import type { EventAdmin } from '../../durable/admin/event-admin.js';
import type { EventSummary } from '../../durable/stored-events.js';
import { addressOf, type Filter } from '../http/query.js';
import { errorText } from '../view/format.js';
import { type Content, type Html, html } from '../view/html.js';
import { type Column, deliveryLink, listenerLink, section, stateBadge, table, time } from '../view/parts.js';

const OLDEST = 10;

const COLUMNS: Column<EventSummary>[] = [
  {
    title: 'Event',
    kind: 'lead',
    cell: (delivery) => html`<div class="name">${delivery.eventName} ${deliveryLink(delivery)}</div>`,
  },
  { title: 'Listener', kind: 'text', cell: ({ listenerId }) => listenerLink(listenerId) },
  { title: 'State', cell: ({ state }) => stateBadge(state) },
  { title: 'Attempts', kind: 'number', cell: ({ attempts }) => attempts > 0 && attempts },
  { title: 'Published', cell: ({ publishedAt }) => time(publishedAt) },
  { title: 'Due', cell: ({ dueAt }) => dueAt && time(dueAt) },
  { title: 'Reason', kind: 'text', cell: reasonOf },
];

export function openTable(deliveries: readonly EventSummary[]): Html {
  return table(COLUMNS, deliveries, ({ id, instance = '' }) => id + instance);
}

/** The oldest of the open deliveries that match, with the way to the others. Nothing if there are none. */
export async function openSection(admin: EventAdmin, filter: Filter): Promise<Content> {
  const open = await admin.list({ ...filter, limit: OLDEST });
  if (open.length === 0) return undefined;
  const all = html`<a href="${addressOf('events', filter)}">See the open deliveries</a>`;
  return section('Not delivered yet', openTable(open), all);
}

function reasonOf({ blockedBy, instance, error }: EventSummary): Content {
  if (blockedBy) return html`Behind ${deliveryLink({ id: blockedBy, instance })}`;
  return error !== undefined && html`<span class="message">${errorText(error, 140)}</span>`;
}
