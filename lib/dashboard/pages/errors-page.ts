import type { ErrorGroup, EventFilter } from '../../durable/stored-events.js';
import { addressOf } from '../http/query.js';
import { cancelButton, linkButton, runNowButton } from '../view/buttons.js';
import { counted, errorText } from '../view/format.js';
import { type Html, html } from '../view/html.js';
import type { Page } from '../view/layout.js';
import { emptyState, filterFacts, listenerLink, time } from '../view/parts.js';
import type { Visit } from '../visit.js';

const MOST_GROUPS = 100;

export async function errorsPage({ admin, query, mayAct }: Visit): Promise<Page> {
  const filter = query.filter();
  const groups = await admin.errorGroups(filter);
  const isFiltered = Object.keys(filter).length > 0;
  const cards = groups.slice(0, MOST_GROUPS).map((group) => groupCard(group, filter, mayAct));
  return {
    title: 'Errors',
    section: 'errors',
    tools: isFiltered && linkButton('errors', 'Show all errors'),
    body: [
      html`<p class="intro">
        Retrying and failed events by their latest error. Mend the cause, then run them now.
      </p>`,
      isFiltered && filterFacts(filter),
      groups.length === 0 ? NO_ERRORS : cards,
      groups.length > MOST_GROUPS && MORE_GROUPS,
    ],
  };
}

const NO_ERRORS = emptyState(
  'No errors',
  html`No event is retrying or failed. If one seems late, look at the lag of its
    <a href="listeners">listener</a>.`,
);

const MORE_GROUPS = html`<p class="hint">
  These are the ${MOST_GROUPS} largest groups. For others, choose a <a href="listeners">listener</a>.
</p>`;

function groupCard(group: ErrorGroup, filter: EventFilter, mayAct: boolean): Html {
  const here = addressOf('errors', filter);
  const target = { ...filter, listenerId: group.listenerId, error: group.fingerprint };
  return html`<article class="card group">
    <div>
      <h2 class="message">${errorText(group.message, 400)}</h2>
      <p class="hint">
        <span>
          <a href="${addressOf('events', target)}"><strong>${counted(group.count, 'event')}</strong></a>
          of ${listenerLink(group.listenerId)}
        </span>
        <span>First ${time(group.firstAt)}, last ${time(group.lastAt)}</span>
      </p>
    </div>
    ${mayAct && html`<div class="buttons">${runNowButton(target, here)}${cancelButton(target, here)}</div>`}
  </article>`;
}
