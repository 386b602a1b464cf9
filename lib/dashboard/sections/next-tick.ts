import type { EventAdmin } from '../../durable/admin/event-admin.js';
import type { KnownListener } from '../../durable/store/delivery-admin.js';
import type { EventSummary } from '../../durable/stored-events.js';
import { addressOf } from '../http/query.js';
import { linkButton, runNowButton } from '../view/buttons.js';
import { formatTime } from '../view/format.js';
import { type Content, type Html, html } from '../view/html.js';
import { exactTime, section } from '../view/parts.js';

export type Tick = EventSummary & { readonly dueAt: Date };

/** Whether it is the tick of a schedule, and its time has not come. */
export function isComingTick(delivery: EventSummary, listeners: readonly KnownListener[]): delivery is Tick {
  const listener = listeners.find(({ listenerId }) => listenerId === delivery.listenerId);
  return listener?.options.schedule !== undefined && delivery.state === 'delayed';
}

export async function nextTickSection(
  admin: EventAdmin,
  { listenerId, options }: KnownListener,
  back: string | false,
): Promise<Content> {
  if (!options.schedule) return undefined;
  const [tick] = (await admin.list({ listenerId, state: 'delayed', limit: 1 })) as Tick[];
  const body = tick
    ? html`<p>${exactTime(tick.dueAt)}</p>
        ${back && html`<div class="buttons">${runNowButton({ id: tick.id }, back)} ${skipButton(tick)}</div>`}`
    : html`<p>It is planned when the present one has ended.</p>`;
  return section('Next tick', html`<div class="card callout">${body}</div>`);
}

/** It leads to the page that asks. */
export function skipButton({ id, listenerId, dueAt }: Tick): Html {
  const back = addressOf('listener', { listenerId });
  return linkButton(addressOf('skip', { id, back }), `Skip ${formatTime(dueAt)}…`, 'risky');
}
