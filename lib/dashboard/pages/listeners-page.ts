import type { EventState } from '../../durable/stored-events.js';
import { addressOf, STATES } from '../http/query.js';
import { pauseButton } from '../view/buttons.js';
import { capitalised, counted, cut, formatDuration, formatNumber } from '../view/format.js';
import { type Content, type Html, html } from '../view/html.js';
import type { Page } from '../view/layout.js';
import { badge, type Column, emptyState, listenerLink, table, TONE_OF_STATE } from '../view/parts.js';
import type { Visit } from '../visit.js';
import { type ListenerStatus, troublesOf, worstFirst } from './troubles.js';

export async function listenersPage({ admin, mayAct }: Visit): Promise<Page> {
  const listeners = (await admin.status()).toSorted(worstFirst);
  const columns = mayAct ? [...COLUMNS, ACTION_COLUMN] : COLUMNS;
  const body =
    listeners.length === 0
      ? NO_LISTENERS
      : [verdict(listeners), totals(listeners), table(columns, listeners)];
  return { title: 'Listeners', section: 'listeners', refreshes: true, body };
}

const NO_LISTENERS = emptyState(
  'No durable listener yet',
  html`Give a listener <code>{ durable: true, id: 'billing.invoice' }</code>. It shows here once its app has
    started.`,
);

const COLUMNS: Column<ListenerStatus>[] = [
  { title: 'Listener', kind: 'lead', cell: summary },
  ...STATES.map((state): Column<ListenerStatus> => ({
    title: capitalised(state),
    kind: 'number',
    cell: (listener) => countLink(listener, state),
  })),
  {
    title: 'Lag',
    kind: 'number',
    cell: ({ oldestPendingSeconds }) => oldestPendingSeconds >= 1 && formatDuration(oldestPendingSeconds),
  },
  {
    title: 'Instances',
    kind: 'number',
    cell: ({ workers, instances }) => (workers === instances ? instances : `${workers} of ${instances}`),
  },
  { title: 'Limits', cell: limitsOf },
];

const ACTION_COLUMN: Column<ListenerStatus> = {
  title: 'Action',
  kind: 'buttons',
  cell: ({ listenerId, paused }) => pauseButton(listenerId, paused),
};

function verdict(listeners: readonly ListenerStatus[]): Html {
  const troubled = listeners.filter((listener) => troublesOf(listener).length > 0).length;
  const all = counted(listeners.length, 'listener');
  if (troubled === 0) return html`<p class="intro">All is well with ${all}.</p>`;
  return html`<p class="intro">${troubled} of ${all} ${troubled === 1 ? 'needs' : 'need'} a look.</p>`;
}

function totals(listeners: readonly ListenerStatus[]): Html {
  const tiles = STATES.map((state) => {
    const total = listeners.reduce((sum, listener) => sum + countOf(listener, state), 0);
    return html`<a
      class="card tile ${total > 0 && TONE_OF_STATE[state]}"
      href="${addressOf('events', { state })}"
    >
      <span>${capitalised(state)}</span> <strong>${formatNumber(total)}</strong>
    </a>`;
  });
  return html`<div class="tiles">${tiles}</div>`;
}

function summary(listener: ListenerStatus): Html {
  const troubles = troublesOf(listener);
  const badges = troubles.map(({ label, tone }) => badge(label, tone));
  return html`<div class="name">${listenerLink(listener.listenerId)}${badges}</div>
    ${troubles.map(({ explain }) => html`<p class="hint">${explain(listener)}</p>`)}`;
}

function countOf(listener: ListenerStatus, state: EventState): number {
  if (state !== 'waiting') return listener[state];
  return listener.pending - listener.retrying - listener.delayed - listener.blocked;
}

function countLink(listener: ListenerStatus, state: EventState): Content {
  const { listenerId } = listener;
  const count = countOf(listener, state);
  if (count === 0) return undefined;
  return html`<a
    class="count ${TONE_OF_STATE[state]}"
    href="${addressOf('events', { listenerId, state })}"
    aria-label="${formatNumber(count)} ${state} for ${cut(listenerId)}"
    >${formatNumber(count)}</a
  >`;
}

function limitsOf({ globalConcurrency, rateLimit }: ListenerStatus): Content {
  const limits = [
    globalConcurrency && `${formatNumber(globalConcurrency)} at once`,
    rateLimit && `${formatNumber(rateLimit.limit)} in ${formatNumber(rateLimit.perSeconds)} s`,
  ];
  return limits.filter(Boolean).map((limit) => html`<div class="unbroken">${limit}</div>`);
}
