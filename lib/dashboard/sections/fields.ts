import type { DeliveryReport } from '../../durable/admin/reports.js';
import type { EventDetails } from '../../durable/stored-events.js';
import { logError } from '../../support/log.js';
import type { OneDelivery } from '../actions.js';
import { ERROR_PREFIX } from '../dashboard-options.js';
import { addressOf } from '../http/query.js';
import { linkButton } from '../view/buttons.js';
import { type Field, fieldsOf } from '../view/event-fields.js';
import { capitalised, formatNumber } from '../view/format.js';
import { type Content, html } from '../view/html.js';
import { type Column, hint, longText, section, table } from '../view/parts.js';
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

type Part = Parameters<NonNullable<Visit['redact']>>[1];

/** A value of a delivery, and which of its fields to begin with. */
interface Shown {
  readonly delivery: OneDelivery;
  readonly part: Part;
  readonly value: unknown;
  readonly from: number;
}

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
  return describeValue({ delivery: { id, instance }, part: 'event', value: event, from }, redact);
}

/** The progress and the result, if it has them. They are hidden as an event is. */
export function reportSections(
  report: DeliveryReport | undefined,
  redact: Visit['redact'],
): Promise<Content[]> {
  const sections = (['progress', 'result'] as const).map(async (part) => {
    const reported = report?.[part];
    if (!reported) return undefined;
    const body =
      'value' in reported
        ? await describeValue({ delivery: { id: report.id }, part, value: reported.value, from: 0 }, redact)
        : hint(`This instance cannot read the ${part}: it lacks a class, or the value could not be stored.`);
    return section(capitalised(part), body);
  });
  return Promise.all(sections);
}

async function describeValue(shown: Shown, redact: Visit['redact']): Promise<Content> {
  const { delivery, part, value } = shown;
  if (!redact) {
    const advice = html`Values are hidden, and so are keys that look like data. The option
      <code>redact</code> chooses what to show.`;
    return [fieldsTable(shown, fieldsOf(value, 'only names'), NAME_AND_TYPE), hint(advice)];
  }
  try {
    const redacted = await redact(value, part);
    if (redacted === undefined) return hint(html`<code>redact</code> shows nothing of this ${part}.`);
    return fieldsTable(shown, fieldsOf(redacted, 'all'), [...NAME_AND_TYPE, VALUE]);
  } catch (error) {
    logError(`${ERROR_PREFIX}: "redact" failed for the delivery ${delivery.id}`, error);
    return hint(
      html`<code>redact</code> failed for this ${part}, so nothing is shown. The log has its error.`,
    );
  }
}

function fieldsTable(
  { delivery, part, from }: Shown,
  all: Iterable<Field>,
  columns: readonly Column<Field>[],
): Content {
  const to = from + FIELDS_ON_A_PAGE;
  const found = slice(all, from, to + 1);
  const fields = found
    .slice(0, FIELDS_ON_A_PAGE)
    .map((field) => ({ ...field, path: field.path || `(the ${part})` }));
  if (fields.length === 0) return hint(from === 0 ? 'It has no fields.' : 'It has no more fields.');
  const hasMore = found.length > fields.length;
  const rows = table(columns, fields, ({ path }) => path);
  if (part !== 'event')
    return [rows, hasMore && hint(`Only the first ${FIELDS_ON_A_PAGE} fields are shown.`)];
  const link = (fromField: number, label: string): Content =>
    linkButton(addressOf('event', { ...delivery, fromField }), label);
  const pager = html`<nav class="buttons" aria-label="More fields">
    <span class="hint">Fields ${formatNumber(from + 1)} to ${formatNumber(from + fields.length)}</span>
    ${from > 0 && link(Math.max(0, from - FIELDS_ON_A_PAGE), 'Previous fields')}
    ${hasMore && link(to, 'Next fields')}
  </nav>`;
  return [(from > 0 || hasMore) && pager, rows];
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
