import type { QueueStatus } from '../../durable/admin/overview.js';
import { addressOf } from '../http/query.js';
import { postButton } from '../view/buttons.js';
import { capitalised, counted, formatNumber } from '../view/format.js';
import { type Content, type Html, html } from '../view/html.js';
import { badge, type Column, hint, listenerLink, section, table } from '../view/parts.js';

const MOST_NAMED = 10;

const COLUMNS: Column<QueueStatus>[] = [
  { title: 'Queue', kind: 'lead', cell: summary },
  ...(['failed', 'pending', 'active'] as const).map((count): Column<QueueStatus> => ({
    title: capitalised(count),
    kind: 'number',
    cell: (queue) => queue[count] > 0 && formatNumber(queue[count]),
  })),
];

const ACTION_COLUMN: Column<QueueStatus> = { title: 'Action', kind: 'buttons', cell: buttons };

export function queuesSection(queues: readonly QueueStatus[], mayAct: boolean): Content {
  if (queues.length === 0) return undefined;
  const columns = mayAct ? [...COLUMNS, ACTION_COLUMN] : COLUMNS;
  return section(
    'Queues',
    table(columns, queues, ({ queue }) => queue),
  );
}

/** Such as "2 at once · 10 in 60 s", after what else there is to say. */
export function describeLimits(
  { globalConcurrency, rateLimit }: Pick<QueueStatus, 'globalConcurrency' | 'rateLimit'>,
  first: string,
): string {
  const parts = [
    first,
    globalConcurrency && `${formatNumber(globalConcurrency)} at once`,
    rateLimit && `${formatNumber(rateLimit.limit)} in ${formatNumber(rateLimit.perSeconds)} s`,
  ];
  return parts.filter(Boolean).join(' · ');
}

function summary(status: QueueStatus): Html {
  const { queue, listenerIds, paused, concurrency } = status;
  const pause = paused > 0 && badge(paused === listenerIds.length ? 'Paused' : 'Partly paused', 'held');
  const named = listenerIds.slice(0, MOST_NAMED).map((id, at) => html`${at > 0 && ', '}${listenerLink(id)}`);
  const others = listenerIds.length - named.length;
  const limits = describeLimits(status, concurrency ? `${formatNumber(concurrency)} on each instance` : '');
  return html`<div class="name">${queue}${pause}</div>
    ${hint([named, others > 0 && ` and ${counted(others, 'other')}`])} ${limits && hint(limits)}`;
}

function buttons({ queue, listenerIds, paused }: QueueStatus): Html {
  const button = (verb: string, look: string): Html =>
    postButton(
      addressOf(verb, { queue, back: 'listeners' }),
      `${capitalised(verb)} all`,
      look,
      `${capitalised(verb)} all of ${queue}`,
    );
  return html`<div class="buttons">
    ${paused < listenerIds.length && button('pause', '')} ${paused > 0 && button('resume', 'primary')}
  </div>`;
}
