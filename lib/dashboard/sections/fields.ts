import type { EventDetails } from '../../durable/stored-events.js';
import { logError } from '../../support/log.js';
import { ERROR_PREFIX } from '../dashboard-options.js';
import { addressOf, type Values } from '../http/query.js';
import { linkButton } from '../view/buttons.js';
import { type Field, fieldsOf } from '../view/event-fields.js';
import { formatNumber } from '../view/format.js';
import { type Content, html } from '../view/html.js';
import { type Column, hint, longText, table } from '../view/parts.js';
import type { Visit } from '../visit.js';

const FIELDS_ON_A_PAGE = 200;

const NAME_AND_TYPE: Column<Field>[] = [
  { title: 'Field', kind: 'text', cell: ({ path }) => html`<code>${path}</code>` },
  { title: 'Type', kind: 'text', cell: ({ type }) => type },
];
const VALUE: Column<Field> = {
  title: 'Value',
  kind: 'text',
  cell: ({ value }) => value && longText(value, 1000),
};

/** A page of the event's fields, without the first `from`. */
export async function describeFields(
  { id, instance, event }: EventDetails,
  redact: Visit['redact'],
  from: number,
): Promise<Content> {
  if (event === undefined) {
    return hint(
      'This instance cannot read the event: it lacks the listener or the class, or the stored text is damaged.',
    );
  }
  if (!redact) {
    const advice = html`Values are hidden, and so are keys that look like data. The option
      <code>redact</code> chooses what to show.`;
    return [fieldsTable({ id, instance }, fieldsOf(event, 'only names'), NAME_AND_TYPE, from), hint(advice)];
  }
  try {
    const shown = await redact(event);
    if (shown === undefined) return hint(html`<code>redact</code> shows nothing of this event.`);
    return fieldsTable({ id, instance }, fieldsOf(shown, 'all'), [...NAME_AND_TYPE, VALUE], from);
  } catch (error) {
    logError(`${ERROR_PREFIX}: "redact" failed for the delivery ${id}`, error);
    return hint(html`<code>redact</code> failed for this event, so nothing is shown. The log has its error.`);
  }
}

function fieldsTable(
  delivery: Values,
  all: Iterable<Field>,
  columns: readonly Column<Field>[],
  from: number,
): Content {
  const to = from + FIELDS_ON_A_PAGE;
  const found = slice(all, from, to + 1);
  const fields = found.slice(0, FIELDS_ON_A_PAGE);
  if (fields.length === 0) return hint(from === 0 ? 'It has no fields.' : 'It has no more fields.');
  const hasMore = found.length > fields.length;
  const link = (fromField: number, label: string): Content =>
    linkButton(addressOf('event', { ...delivery, fromField }), label);
  const pager = html`<nav class="buttons" aria-label="More fields">
    <span class="hint">Fields ${formatNumber(from + 1)} to ${formatNumber(from + fields.length)}</span>
    ${from > 0 && link(Math.max(0, from - FIELDS_ON_A_PAGE), 'Previous fields')}
    ${hasMore && link(to, 'Next fields')}
  </nav>`;
  return [(from > 0 || hasMore) && pager, table(columns, fields, ({ path }) => path)];
}

/** It reads no further, since objects that share their parts can have more fields than anybody could count. */
function slice(all: Iterable<Field>, from: number, to: number): Field[] {
  const fields: Field[] = [];
  let count = 0;
  for (const field of all) {
    if (count >= from) fields.push(field);
    count++;
    if (count === to) break;
  }
  return fields;
}
