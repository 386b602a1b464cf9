import type { EventFilter, EventSummary } from '../../durable/stored-events.js';
import { addressOf } from '../http/query.js';
import { cancelButton, linkButton, runNowButton } from '../view/buttons.js';
import { cut, errorText } from '../view/format.js';
import { type Content, type Html, html } from '../view/html.js';
import type { Page } from '../view/layout.js';
import { type Column, emptyState, eventLink, listenerLink, stateBadge, table, time } from '../view/parts.js';
import type { Visit } from '../visit.js';
import { filterForm } from './filter-form.js';

const PAGE_SIZE = 50;

export async function eventsPage({ admin, query, mayAct }: Visit): Promise<Page> {
  const filter = query.filter();
  const after = query.optional('after');
  const [found, listeners] = await Promise.all([
    admin.list({ ...filter, after, limit: PAGE_SIZE + 1 }),
    admin.listeners(),
  ]);
  const events = found.slice(0, PAGE_SIZE);
  const next = found.length > PAGE_SIZE ? events.at(-1)!.id : undefined;
  const isFiltered = Object.keys(filter).length > 0;
  const listenerIds = listeners.map(({ listenerId }) => listenerId);

  const list = html`<div class="heading">
      <p class="intro">Oldest first</p>
      ${mayAct && isFiltered && actionsFor(filter)}
    </div>
    ${table(COLUMNS, events)}`;
  return {
    title: 'Events',
    section: 'events',
    body: [
      filterForm(filter, listenerIds),
      events.length > 0 ? list : nothingFound(isFiltered, after),
      pager(filter, after, next),
    ],
  };
}

const COLUMNS: Column<EventSummary>[] = [
  {
    title: 'Event',
    kind: 'lead',
    cell: ({ id, eventName }) => html`<div class="name">${cut(eventName)} ${eventLink(id)}</div>`,
  },
  { title: 'Listener', kind: 'text', cell: ({ listenerId }) => listenerLink(listenerId) },
  { title: 'State', cell: ({ state }) => stateBadge(state) },
  { title: 'Attempts', kind: 'number', cell: ({ attempts }) => attempts > 0 && attempts },
  { title: 'Published', cell: ({ publishedAt }) => time(publishedAt) },
  { title: 'Due', cell: ({ dueAt }) => dueAt && time(dueAt) },
  { title: 'Reason', kind: 'text', cell: reasonOf },
];

function reasonOf({ blockedBy, error }: EventSummary): Content {
  if (blockedBy) return html`Behind ${eventLink(blockedBy)}`;
  return error !== undefined && html`<span class="message">${errorText(error, 140)}</span>`;
}

function actionsFor(filter: EventFilter): Content {
  if (filter.state === 'active') return undefined;
  const here = addressOf('events', filter);
  return html`<div class="buttons">
    <span class="intro">All that match:</span> ${runButtonFor(filter, here)} ${cancelButton(filter, here)}
  </div>`;
}

function runButtonFor(filter: EventFilter, back: string): Content {
  const { state, error } = filter;
  if (state === 'waiting' || state === 'blocked') return undefined;
  if (state === 'failed' || state === 'retrying' || error) return runNowButton(filter, back);
  // Next week's reminders may be among these, and nothing brings a delay back.
  return linkButton(addressOf('run-now', { ...filter, back }), 'Run now…');
}

function nothingFound(isFiltered: boolean, after: string | undefined): Html {
  if (after) return emptyState('No more events', 'This is the end of the list. Go to its first page.');
  if (isFiltered)
    return emptyState('No event matches', html`Widen the filter, or <a href="events">see all events</a>.`);
  return emptyState(
    'No event is stored',
    html`An event is here from its publish until it is delivered. The <a href="map">map</a> shows which are
      stored.`,
  );
}

function pager(filter: EventFilter, after: string | undefined, next: string | undefined): Content {
  if (!after && !next) return undefined;
  return html`<nav class="buttons" aria-label="More events">
    ${after && linkButton(addressOf('events', filter), 'First page')}
    ${next && linkButton(addressOf('events', { ...filter, after: next }), 'Next page')}
  </nav>`;
}
