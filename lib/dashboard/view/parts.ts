import type { EventState, EventSummary } from '../../durable/stored-events.js';
import { addressOf } from '../http/query.js';
import { capitalised, cut, formatTime, fromNow } from './format.js';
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

/** For where there is room, since a phone shows no tooltip. */
export function exactTime(date: Date): Html {
  return html`${time(date)} <span class="hint unbroken">${formatTime(date)}</span>`;
}

export function listenerLink(listenerId: string): Html {
  return html`<a href="${addressOf('listener', { listenerId })}">${listenerId}</a>`;
}

export function deliveryLink({ id, instance }: Pick<EventSummary, 'id' | 'instance'>): Html {
  return html`<a class="id" href="${addressOf('event', { id, instance })}">${shortId(id)}</a
    >${instance && html` <span class="id hint">for ${shortId(instance)}</span>`}`;
}

/** Ids begin with their time, so it is the end that tells them apart. */
export function shortId(id: string): string {
  return id.slice(-8);
}

export function hint(text: Content): Html {
  return html`<p class="hint">${text}</p>`;
}

/** The start of a text, and the whole of it on a click. */
export function longText(text: string, length: number): Html {
  return html`<p class="message">${cut(text, length)}</p>
    ${text.length > length && folded('Show all', text)}`;
}

export function folded(label: string, text: string): Html {
  return html`<details>
    <summary>${label}</summary>
    <pre>${text}</pre>
  </details>`;
}

/** The script tells parts apart by their `data-key`, when others come and go around them. */
export function section(title: string, body: Content, tools?: Content): Html {
  return html`<section data-key="${title}">
    <div class="heading">
      <h2>${title}</h2>
      ${tools}
    </div>
    ${body}
  </section>`;
}

export function emptyState(headline: string, advice: Content): Html {
  return html`<div class="card empty">
    <h2>${headline}</h2>
    <p>${advice}</p>
  </div>`;
}

export function facts(entries: Readonly<Record<string, Content>>): Content {
  const given = Object.entries(entries).filter(([, value]) => value !== undefined && value !== false);
  if (given.length === 0) return undefined;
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
  readonly kind?: 'lead' | 'number' | 'text' | 'graph' | 'buttons';
  /** Nothing, for a cell that a phone leaves out. */
  readonly cell: (row: Row) => Content;
}

/** On a phone each row of a table with a lead column becomes a card, whose cells show their `data-title`. */
export function table<Row>(
  columns: readonly Column<Row>[],
  rows: readonly Row[],
  keyOf: (row: Row) => string,
): Html {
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
          html`<tr data-key="${keyOf(row)}">
            ${cellsOf(row)}
          </tr>`,
      )}
    </tbody>
  </table>`;
}
