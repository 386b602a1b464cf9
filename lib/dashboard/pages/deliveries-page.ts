import { addressOf, type Filter, isEmpty } from '../http/query.js';
import { filterForm, ID_FORM, withoutStraySpace } from '../sections/filter-form.js';
import { keptSection } from '../sections/kept.js';
import { openTable } from '../sections/open-deliveries.js';
import { Paging } from '../sections/paging.js';
import { holdCallouts } from '../sections/troubles.js';
import { cancelButton, linkButton, runNowButton } from '../view/buttons.js';
import { counted } from '../view/format.js';
import { type Content, type Html, html } from '../view/html.js';
import type { Page } from '../view/layout.js';
import { emptyState } from '../view/parts.js';
import type { Visit } from '../visit.js';

export async function deliveriesPage({ admin, query, mayAct }: Visit): Promise<Page> {
  const filter = await withoutStraySpace(admin, query.filter());
  const paging = new Paging('events', filter, query);
  const [found, total, listeners, form, kept] = await Promise.all([
    admin.list({ ...filter, ...paging.range }),
    admin.count(filter),
    isEmpty(filter) ? [] : admin.readiness(),
    filterForm(admin, 'events', filter),
    !isEmpty(filter) && keptSection(admin, filter),
  ]);
  const deliveries = paging.shown(found);
  const theirs = listeners.filter(({ listenerId }) =>
    deliveries.some((each) => each.listenerId === listenerId),
  );
  const back = mayAct && addressOf('events', filter);
  // After a mistake in the address, the list is wider than the visitor thinks.
  const offersActions = back && !isEmpty(filter) && !query.mistake();

  const list = html`<div class="heading" data-key="total">
      <p class="intro">${counted(total, 'delivery')}, oldest first</p>
      ${offersActions && actionsFor(filter, back)}
    </div>
    ${openTable(deliveries)}`;
  return {
    title: 'Deliveries',
    menu: 'events',
    tools: ID_FORM,
    body: [
      form,
      holdCallouts(theirs, back),
      deliveries.length > 0 ? list : nothingFound(filter, total),
      paging.links(found),
      kept,
    ],
  };
}

/** The script swaps the two while the form shows another filter than the one that the buttons take. */
function actionsFor(filter: Filter, back: string): Content {
  if (filter.state === 'active') return undefined;
  return html`<div class="buttons when-applied">
      <span class="intro">All that match:</span> ${runButtonFor(filter, back)} ${cancelButton(filter, back)}
    </div>
    <p class="intro when-edited">Press Filter to apply your change.</p>`;
}

function runButtonFor(filter: Filter, back: string): Content {
  const { state, error } = filter;
  if (state === 'waiting' || state === 'blocked') return undefined;
  if (state === 'failed' || state === 'retrying' || error) return runNowButton(filter, back);
  // Next week's reminders may be among these, and nothing brings a delay back.
  return linkButton(addressOf('run-now', { ...filter, back }), 'Run now…');
}

function nothingFound(filter: Filter, total: number): Html {
  if (total > 0)
    return emptyState('No more deliveries', 'This is the end of the list. Go to its first page.');
  if (!isEmpty(filter)) {
    return emptyState(
      'No open delivery matches',
      html`Widen the filter, or <a href="events">see them all</a>.`,
    );
  }
  return emptyState(
    'No delivery is open',
    html`A delivery is here from its publish until it succeeds. The <a href="map">map</a> shows which events
      are stored.`,
  );
}
