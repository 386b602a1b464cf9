import type { EventAdmin } from '../../durable/admin/event-admin.js';
import type { ScheduleView } from '../../durable/admin/overview.js';
import type { KnownListener } from '../../durable/store/delivery-admin.js';
import type { EventSummary } from '../../durable/stored-events.js';
import { addressOf } from '../http/query.js';
import { linkButton, runNowButton } from '../view/buttons.js';
import { cut, formatTime } from '../view/format.js';
import { type Content, type Html, html } from '../view/html.js';
import { type Column, exactTime, hint, section, table } from '../view/parts.js';

export type Tick = EventSummary & { readonly dueAt: Date };

const MOST_SCHEDULES = 100;

const COLUMNS: Column<ScheduleView>[] = [
  {
    title: 'Key',
    kind: 'lead',
    cell: ({ key }) => html`<div class="name">${key === undefined ? 'No key' : cut(key)}</div>`,
  },
  {
    title: 'Expression',
    kind: 'text',
    cell: ({ expression, timeZone }) => html`<code>${expression}</code> ${timeZone}`,
  },
  { title: 'Next tick', kind: 'text', cell: nextTickOf },
];

/** Whether it is the tick of a schedule, and its time has not come. */
export function isComingTick(delivery: EventSummary, listeners: readonly KnownListener[]): delivery is Tick {
  const listener = listeners.find(({ listenerId }) => listenerId === delivery.listenerId);
  return listener?.options.schedule !== undefined && delivery.state === 'delayed';
}

/** The next tick of the listener's own schedule, and the schedules of its keys. */
export async function scheduleSections(
  admin: EventAdmin,
  { listenerId, options }: KnownListener,
  back: string | false,
): Promise<Content> {
  if (!options.schedule) return undefined;
  const schedules = await admin.schedules({ listenerId, limit: MOST_SCHEDULES });
  if (schedules.length === 0) return section('Next tick', hint('It has no schedule just now.'));
  const buttonsFor = ({ nextTick }: ScheduleView): Content =>
    back &&
    nextTick &&
    nextTick.dueAt.getTime() > Date.now() &&
    html`<div class="buttons">
      ${runNowButton({ id: nextTick.id }, back)} ${skipButton({ ...nextTick, listenerId })}
    </div>`;

  if (schedules.every(({ isSet }) => !isSet)) {
    const [own] = schedules as [ScheduleView];
    return section(
      'Next tick',
      html`<div class="card callout">
        <p>${nextTickOf(own)}</p>
        ${buttonsFor(own)}
      </div>`,
    );
  }
  const columns: Column<ScheduleView>[] = [...COLUMNS];
  if (back) columns.push({ title: 'Action', kind: 'buttons', cell: buttonsFor });
  const more = html`These are the ${MOST_SCHEDULES} that tick next. The command <code>schedules</code> finds
    any other.`;
  return section('Schedules', [
    table(columns, schedules, ({ key }) => JSON.stringify(key ?? null)),
    schedules.length === MOST_SCHEDULES && hint(more),
  ]);
}

function nextTickOf({ nextTick }: ScheduleView): Content {
  return nextTick ? exactTime(nextTick.dueAt) : 'It is planned when the present one has ended.';
}

/** It leads to the page that asks. */
export function skipButton({ id, listenerId, dueAt }: Pick<Tick, 'id' | 'listenerId' | 'dueAt'>): Html {
  const back = addressOf('listener', { listenerId });
  return linkButton(addressOf('skip', { id, back }), `Skip ${formatTime(dueAt)}…`, 'risky');
}
