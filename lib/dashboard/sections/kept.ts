import type { EventAdmin } from '../../durable/admin/event-admin.js';
import type { KeptDelivery } from '../../durable/records.js';
import { addressOf, type Filter } from '../http/query.js';
import { type Content, type Html, html } from '../view/html.js';
import { type Column, deliveryLink, exactTime, listenerLink, section, table, time } from '../view/parts.js';

const LATEST = 10;

const COLUMNS: Column<KeptDelivery>[] = [
  {
    title: 'Event',
    kind: 'lead',
    cell: ({ id, eventName }) => html`<div class="name">${eventName} ${deliveryLink({ id })}</div>`,
  },
  { title: 'Listener', kind: 'text', cell: ({ listenerId }) => listenerLink(listenerId) },
  { title: 'Attempts', kind: 'number', cell: ({ attempts }) => attempts },
  { title: 'Published', cell: ({ publishedAt }) => time(publishedAt) },
  { title: 'Delivered', cell: ({ deliveredAt }) => exactTime(deliveredAt) },
];

export function keptTable(deliveries: readonly KeptDelivery[]): Html {
  return table(COLUMNS, deliveries, ({ id }) => id);
}

/** The latest of the kept deliveries that match, with the way to the others. Nothing if there are none. */
export async function keptSection(admin: EventAdmin, filter: Filter): Promise<Content> {
  const { state, error, olderThanSeconds, ...query } = filter;
  if ((state ?? error ?? olderThanSeconds) !== undefined) return undefined;
  const kept = await admin.history({ ...query, limit: LATEST });
  if (kept.length === 0) return undefined;
  return section(
    'Delivered',
    keptTable(kept),
    html`<a href="${addressOf('history', query)}">See the history</a>`,
  );
}
