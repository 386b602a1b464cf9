import type { EventDetails } from '../../durable/stored-events.js';
import { logError } from '../../support/log.js';
import { ERROR_PREFIX } from '../dashboard-options.js';
import { type Field, fieldsOf } from '../view/event-fields.js';
import { cut } from '../view/format.js';
import { type Content, type Html, html } from '../view/html.js';
import { type Column, table } from '../view/parts.js';
import type { Visit } from '../visit.js';

const MOST_FIELDS = 200;

const NAME_AND_TYPE: Column<Field>[] = [
  { title: 'Field', kind: 'text', cell: ({ path }) => html`<code>${path}</code>` },
  { title: 'Type', kind: 'text', cell: ({ type }) => type },
];
const VALUE: Column<Field> = {
  title: 'Value',
  kind: 'text',
  cell: ({ value }) => value && html`<span class="message">${cut(value, 1000)}</span>`,
};

export async function fieldsSection(details: EventDetails, redact: Visit['redact']): Promise<Html> {
  return html`<h2>Fields</h2>
    ${await describe(details, redact)}`;
}

async function describe({ id, event }: EventDetails, redact: Visit['redact']): Promise<Content> {
  if (event === undefined) {
    return hint(
      'This instance cannot read the event: it lacks the listener or the class, or the stored text is damaged.',
    );
  }
  if (!redact) {
    const advice = html`Values are hidden. The option <code>redact</code> chooses which to show.`;
    return [fieldsTable(event, NAME_AND_TYPE), hint(advice)];
  }
  try {
    const shown = await redact(event);
    if (shown === undefined) return hint(html`<code>redact</code> shows nothing of this event.`);
    return fieldsTable(shown, [...NAME_AND_TYPE, VALUE]);
  } catch (error) {
    logError(`${ERROR_PREFIX}: "redact" failed for the event ${id}`, error);
    return hint(html`<code>redact</code> failed for this event, so nothing is shown. The log has its error.`);
  }
}

function fieldsTable(event: unknown, columns: readonly Column<Field>[]): Content {
  const fields: Field[] = [];
  for (const field of fieldsOf(event)) {
    if (fields.length === MOST_FIELDS)
      return [table(columns, fields), hint(`These are the first ${MOST_FIELDS}.`)];
    fields.push(field);
  }
  return fields.length > 0 ? table(columns, fields) : hint('It has no fields.');
}

function hint(text: Content): Html {
  return html`<p class="hint">${text}</p>`;
}
