import type { ActivityMinute } from '../../durable/records.js';
import type { ListenerStatus } from '../../durable/store/delivery-admin.js';
import type { EventState } from '../../durable/stored-events.js';
import { addressOf, STATES } from '../http/query.js';
import { HOUR, hourAtAGlance } from '../sections/activity.js';
import { countOf, tiles } from '../sections/counts.js';
import { describeLimits, queuesSection } from '../sections/queues.js';
import { troubleBadges, troublesOf, worstFirst } from '../sections/troubles.js';
import { pauseButton } from '../view/buttons.js';
import { capitalised, counted, cut, formatDuration, formatNumber } from '../view/format.js';
import { type Content, type Html, html } from '../view/html.js';
import type { Page } from '../view/layout.js';
import { type Column, emptyState, hint, listenerLink, table, TONE_OF_STATE } from '../view/parts.js';
import type { Visit } from '../visit.js';

interface Row extends ListenerStatus {
  readonly hour: readonly ActivityMinute[];
}

export async function listenersPage({ admin, mayAct }: Visit): Promise<Page> {
  const [listeners, activity] = await Promise.all([admin.shownStatus(), admin.activityByListener(HOUR)]);
  const rows = listeners
    .toSorted(worstFirst)
    .map((each) => ({ ...each, hour: activity.get(each.listenerId) ?? [] }));
  const columns = mayAct ? [...COLUMNS, ACTION_COLUMN] : COLUMNS;
  const body = [
    verdict(rows),
    tiles(rows),
    table(columns, rows, ({ listenerId }) => listenerId),
    LEGEND,
    queuesSection(await admin.queues(listeners), mayAct),
  ];
  return { title: 'Listeners', menu: 'listeners', body: rows.length > 0 ? body : NO_LISTENERS };
}

const NO_LISTENERS = emptyState(
  'No durable listener yet',
  html`Give a listener <code>{ durable: true, id: 'billing.invoice' }</code>. It shows here once its app has
    started.`,
);

const LEGEND = hint('A graph has a bar for each minute: ▲ delivered above its line, ▼ errors below.');

const COLUMNS: Column<Row>[] = [
  { title: 'Listener', kind: 'lead', cell: summary },
  { title: 'Last hour', kind: 'graph', cell: ({ hour }) => hourAtAGlance(hour) },
  ...STATES.map((state): Column<Row> => ({
    title: capitalised(state),
    kind: 'number',
    cell: (listener) => countLink(listener, state),
  })),
  {
    title: 'Lag',
    kind: 'number',
    cell: ({ oldestPendingSeconds }) => oldestPendingSeconds >= 1 && formatDuration(oldestPendingSeconds),
  },
];

const ACTION_COLUMN: Column<Row> = {
  title: 'Action',
  kind: 'buttons',
  cell: ({ listenerId, paused }) => pauseButton(listenerId, paused, 'listeners'),
};

function verdict(listeners: readonly ListenerStatus[]): Html {
  const troubled = listeners.filter((listener) => troublesOf(listener).length > 0).length;
  const all = counted(listeners.length, 'listener');
  if (troubled === 0) return html`<p class="intro">All is well with ${all}.</p>`;
  return html`<p class="intro">${troubled} of ${all} ${troubled === 1 ? 'needs' : 'need'} a look.</p>`;
}

function summary(row: Row): Html {
  const remarks = troublesOf(row).map(({ explain }) => explain(row));
  return html`<div class="name">${listenerLink(row.listenerId)}${troubleBadges(row)}</div>
    ${remarks.length > 0 ? remarks.map(hint) : hint(describeLimits(row, counted(row.workers, 'instance')))}`;
}

function countLink(listener: ListenerStatus, state: EventState): Content {
  const { listenerId } = listener;
  const count = countOf(listener, state);
  if (count === 0) return undefined;
  return html`<a
    class="count ${TONE_OF_STATE[state]}"
    href="${addressOf('events', { listenerId, state })}"
    aria-label="${formatNumber(count)} ${state} for ${cut(listenerId)}"
    >${formatNumber(count)}</a
  >`;
}
