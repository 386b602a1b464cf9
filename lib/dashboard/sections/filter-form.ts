import type { EventAdmin } from '../../durable/admin/event-admin.js';
import { type Filter, isEmpty, STATES } from '../http/query.js';
import { linkButton } from '../view/buttons.js';
import { capitalised, cut, errorText, formatDuration } from '../view/format.js';
import { exactly, type Html, html } from '../view/html.js';

const AGES_IN_SECONDS = [300, 1800, 21_600, 172_800, 604_800];

/** Goes straight to the page of one delivery, stored or kept. */
export const ID_FORM = html`<form class="buttons" action="event" autocomplete="off" data-keep>
  <input name="id" aria-label="Id of a delivery" placeholder="Id of a delivery" required />
  <button class="button">Find</button>
</form>`;

/** Text is often pasted with space around it. A key may really have some, so it loses it only if nothing has that key. */
export async function withoutStraySpace(admin: EventAdmin, typed: Filter): Promise<Filter> {
  const { key, nameContains } = typed;
  const filter = nameContains?.trim() ? { ...typed, nameContains: nameContains.trim() } : typed;
  if (!key?.trim() || key === key.trim()) return filter;
  const isKnown = (await admin.count({ key })) + (await admin.countHistory({ key })) > 0;
  return isKnown ? filter : { ...filter, key: key.trim() };
}

/** With `autocomplete` on, a browser would put back after Back what was typed last, which is not the filter in force. */
export async function filterForm(
  admin: EventAdmin,
  page: 'events' | 'history',
  filter: Filter,
): Promise<Html> {
  const { listenerId, eventName, nameContains, key, state, error, olderThanSeconds } = filter;
  const listenerIds = (await admin.listeners()).map((listener) => listener.listenerId).sort();
  const [group] = error ? await admin.errorGroups({ listenerId, error }) : [];
  const describeError = (): string => (group ? errorText(group.message, 80) : 'One that has gone');
  const ofStored = [
    choice('State', 'state', STATES, state, capitalised),
    choice('Older than', 'olderThanSeconds', AGES_IN_SECONDS, olderThanSeconds, formatDuration),
    error && choice('Error', 'error', [], error, describeError),
  ];
  return html`<form
    class="card filters"
    action="${page}"
    role="search"
    autocomplete="off"
    data-key="filter"
    data-keep
  >
    ${choice('Listener', 'listenerId', listenerIds, listenerId, cut)}
    ${eventName && field('Event name', 'eventName', eventName)}
    ${field('Name contains', 'nameContains', nameContains)} ${field('Key', 'key', key)}
    ${page === 'events' && ofStored}
    <div class="buttons">
      <button class="button">Filter</button>
      ${!isEmpty(filter) && linkButton(page, 'Clear', 'quiet')}
    </div>
  </form>`;
}

function field(label: string, name: keyof Filter, value = ''): Html {
  return html`<div>
    <label for="${name}">${label}</label>
    <input id="${name}" name="${name}" value="${exactly(value)}" placeholder="Any" />
  </div>`;
}

/** The chosen value is on offer even if it is not among `values`, so that the form shows the filter in force. */
function choice<Value extends string | number>(
  label: string,
  name: keyof Filter,
  values: readonly Value[],
  chosen: Value | undefined,
  describe: (value: Value) => string,
): Html {
  const offered = chosen === undefined || values.includes(chosen) ? values : [chosen, ...values];
  const options = offered.map(
    (value) =>
      html`<option value="${exactly(String(value))}" ${value === chosen && 'selected'}>
        ${describe(value)}
      </option>`,
  );
  return html`<div>
    <label for="${name}">${label}</label>
    <select id="${name}" name="${name}">
      <option value="">Any</option>
      ${options}
    </select>
  </div>`;
}
