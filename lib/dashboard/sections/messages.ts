import type { ErrorGroup } from '../../durable/stored-events.js';
import { groupBy } from '../../support/group-by.js';
import type { Filter } from '../http/query.js';
import { counted, errorText, formatNumber } from '../view/format.js';
import { type Content, html } from '../view/html.js';
import { hint } from '../view/parts.js';
import type { Visit } from '../visit.js';

const MOST_READ = 1000;
const MOST_SHOWN = 10;

/** The different messages in a group, whose title is only one of them. Nothing if all are the same. */
export async function messagesOf(admin: Visit['admin'], group: ErrorGroup, filter: Filter): Promise<Content> {
  const { listenerId, fingerprint } = group;
  const read = await admin.list({ ...filter, listenerId, error: fingerprint, limit: MOST_READ });
  const messages = [...groupBy(read, ({ error = '' }) => error)].sort(([, a], [, b]) => b.length - a.length);
  const isWhole = read.length < MOST_READ;
  if (isWhole && messages.length < 2) return undefined;

  const items = messages
    .slice(0, MOST_SHOWN)
    .map(
      ([message, { length }]) =>
        html`<li>${formatNumber(length)} × <span class="message">${errorText(message, 200)}</span></li>`,
    );
  const whose = isWhole ? 'They have' : `The oldest ${formatNumber(read.length)} have`;
  const which = messages.length > MOST_SHOWN ? `. The ${MOST_SHOWN} most common are:` : ':';
  return html`<div class="messages">
    ${hint(`${whose} ${counted(messages.length, 'message')}${which}`)}
    <ul>
      ${items}
    </ul>
  </div>`;
}
