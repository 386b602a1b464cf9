import type { EventFilter, EventState } from '../../durable/stored-events.js';
import { addressOf } from '../http/query.js';
import { capitalised, cut, formatNumber, fromNow } from './format.js';
import { type Content, type Html, html } from './html.js';

export type Tone = 'bad' | 'warning' | 'held' | 'good' | 'plain';

export const TONE_OF_STATE: Readonly<Record<EventState, Tone>> = {
  failed: 'bad',
  retrying: 'warning',
  blocked: 'held',
  waiting: 'plain',
  delayed: 'plain',
  active: 'good',
};

export function badge(label: string, tone: Tone): Html {
  return html`<span class="badge ${tone}">${label}</span>`;
}

export function stateBadge(state: EventState): Html {
  return badge(capitalised(state), TONE_OF_STATE[state]);
}

export function time(date: Date): Html {
  const exact = date.toISOString();
  return html`<time datetime="${exact}" title="${exact}">${fromNow(date)}</time>`;
}

export function listenerLink(listenerId: string): Html {
  return html`<a href="${addressOf('events', { listenerId })}">${cut(listenerId)}</a>`;
}

/** Ids begin with their time, so it is the end that tells them apart. */
export function eventLink(id: string): Html {
  return html`<a class="id" href="${addressOf('event', { id })}">${id.slice(-8)}</a>`;
}

export function emptyState(headline: string, advice: Content): Html {
  return html`<div class="card empty">
    <h2>${headline}</h2>
    <p>${advice}</p>
  </div>`;
}

export function facts(entries: Readonly<Record<string, Content>>): Html {
  const given = Object.entries(entries).filter(([, value]) => value !== undefined && value !== false);
  const items = given.map(
    ([name, value]) =>
      html`<div>
        <dt>${name}</dt>
        <dd>${value}</dd>
      </div>`,
  );
  return html`<dl class="facts">${items}</dl>`;
}

export interface Column<Row> {
  readonly title: string;
  readonly kind?: 'lead' | 'number' | 'text' | 'buttons';
  /** Nothing, for a cell that a phone leaves out. */
  readonly cell: (row: Row) => Content;
}

/** On a phone each row of a table with a lead column becomes a card, whose cells show their `data-title`. */
export function table<Row>(columns: readonly Column<Row>[], rows: readonly Row[]): Html {
  const hasLead = columns.some(({ kind }) => kind === 'lead');
  const titles = columns.map(({ title, kind }) => html`<th scope="col" class="${kind}">${title}</th>`);
  const cellsOf = (row: Row): Html[] =>
    columns.map(({ title, kind, cell }) => html`<td class="${kind}" data-title="${title}">${cell(row)}</td>`);
  return html`<table class="card rows ${hasLead ? 'wide' : 'narrow'}">
    <thead>
      <tr>
        ${titles}
      </tr>
    </thead>
    <tbody>
      ${rows.map(
        (row) =>
          html`<tr>
            ${cellsOf(row)}
          </tr>`,
      )}
    </tbody>
  </table>`;
}

export function filterFacts({ listenerId, eventName, state, error, olderThanSeconds }: EventFilter): Html {
  return facts({
    Listener: listenerId && cut(listenerId),
    Event: eventName && cut(eventName),
    State: state && stateBadge(state),
    'Error group': error && html`<a class="id" href="${addressOf('errors', { error })}">${error}</a>`,
    'Older than': olderThanSeconds !== undefined && `${formatNumber(olderThanSeconds)} s`,
  });
}
