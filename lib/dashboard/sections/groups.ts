import type { EventAdmin } from '../../durable/admin/event-admin.js';
import type { GroupSize, KnownListener } from '../../durable/store/delivery-admin.js';
import { formatNumber } from '../view/format.js';
import { type Content, html } from '../view/html.js';
import { type Column, hint, section, table } from '../view/parts.js';

const MOST_GROUPS = 10;

const COLUMNS: Column<GroupSize>[] = [
  { title: 'Group', kind: 'text', cell: ({ group }) => html`<code>${group || '""'}</code>` },
  { title: 'Deliveries', kind: 'number', cell: ({ count }) => formatNumber(count) },
];

/** For a listener with the option `group`. */
export async function groupsSection(
  admin: EventAdmin,
  { listenerId, options }: KnownListener,
): Promise<Content> {
  if (!options.group) return undefined;
  const groups = await admin.largestGroups(listenerId, MOST_GROUPS);
  const body =
    groups.length > 0 ? table(COLUMNS, groups, ({ group }) => group) : hint('No group has a delivery.');
  return section('Largest groups', body);
}
