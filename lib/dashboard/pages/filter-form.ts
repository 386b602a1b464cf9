import type { EventFilter } from '../../durable/stored-events.js';
import { STATES } from '../http/query.js';
import { linkButton } from '../view/buttons.js';
import { capitalised, cut, formatDuration } from '../view/format.js';
import { exactly, type Html, html } from '../view/html.js';

const AGES_IN_SECONDS = [300, 1800, 21_600, 172_800, 604_800];

export function filterForm(filter: EventFilter, listenerIds: readonly string[]): Html {
  return html`<form class="card filters" action="events" role="search">
    ${choice('Listener', 'listenerId', listenerIds.toSorted(), filter.listenerId, cut)}
    <div>
      <label for="eventName">Event name</label>
      <input id="eventName" name="eventName" value="${exactly(filter.eventName ?? '')}" placeholder="Any" />
    </div>
    ${choice('State', 'state', STATES, filter.state, capitalised)}
    ${choice('Older than', 'olderThanSeconds', AGES_IN_SECONDS, filter.olderThanSeconds, formatDuration)}
    ${filter.error && choice('Error group', 'error', [], filter.error, String)}
    <div class="buttons">
      <button class="button">Filter</button>
      ${Object.keys(filter).length > 0 && linkButton('events', 'Clear', 'quiet')}
    </div>
  </form>`;
}

/** The chosen value is on offer even if it is not among `values`, so that the form shows the filter in force. */
function choice<Value extends string | number>(
  label: string,
  name: keyof EventFilter,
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
