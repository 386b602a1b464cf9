import { STATES_FOR } from '../../durable/admin/admin-input.js';
import type { DeliveryReport } from '../../durable/admin/reports.js';
import type { KeptDelivery } from '../../durable/records.js';
import type { KnownListener } from '../../durable/store/delivery-admin.js';
import type { EventDetails, EventState, EventSummary } from '../../durable/stored-events.js';
import { addressOf } from '../http/query.js';
import { blockersSection } from '../sections/blockers.js';
import { describeFields, reportSections } from '../sections/fields.js';
import { keptTable } from '../sections/kept.js';
import { isComingTick, skipButton } from '../sections/next-tick.js';
import { openTable } from '../sections/open-deliveries.js';
import { holdCallouts } from '../sections/troubles.js';
import { abortButton, cancelButton, runNowButton } from '../view/buttons.js';
import { cut, errorText, formatNumber } from '../view/format.js';
import { type Content, type Html, html } from '../view/html.js';
import type { Page } from '../view/layout.js';
import {
  badge,
  emptyState,
  exactTime,
  facts,
  folded,
  hint,
  listenerLink,
  longText,
  section,
  shortId,
  stateBadge,
} from '../view/parts.js';
import type { Visit } from '../visit.js';

const MEANINGS: Readonly<Record<EventState, string>> = {
  failed:
    'It will not be tried again by itself. If it has a key, the later deliveries of that key wait for it.',
  retrying: 'Its last attempt failed, and it will be tried again.',
  blocked: 'It waits behind an earlier delivery of its key.',
  waiting: 'It is due, and waits for an instance to take it.',
  delayed: 'Its time has not come.',
  active: 'An instance is handling it now.',
};

export async function deliveryPage(visit: Visit): Promise<Page> {
  const { admin, query, outcome } = visit;
  const instance = query.optional('instance');
  const fromField = Number(query.optional('fromField') ?? 0);
  const given = query.required('id');
  const { open, kept } = await admin.find(given);
  const copies = open.filter((copy) => instance === undefined || instance === copy.instance);
  const ids = new Set([...copies, ...kept].map(({ id }) => id));
  if (copies.length > 1 || ids.size > 1) return choicePage(copies, kept);

  const delivery = copies[0] && (await admin.get(copies[0].id, copies[0].instance));
  if (delivery) return openPage(visit, delivery, fromField);
  const report = await admin.report(kept[0]?.id ?? given);
  const reported = await reportSections(report, visit.redact);
  if (kept[0]) return keptPage(kept[0], reported);
  if (report?.end) return endedPage(report, reported);
  // The id of a repeat that was dropped stands for the first delivery.
  const first = report && (await admin.get(report.id));
  if (first) return openPage(visit, first, fromField);
  // After "Run now", that it has gone is what the visitor hoped for.
  return gonePage(outcome ? 200 : 404);
}

async function openPage(
  { admin, redact, mayAct }: Visit,
  delivery: EventDetails,
  fromField: number,
): Promise<Page> {
  const { id, instance, listenerId, dueAt } = delivery;
  const [report, readiness, listeners, instances] = await Promise.all([
    admin.report(id),
    admin.readiness(),
    admin.listeners(),
    instance ? admin.instances(listenerId) : [],
  ]);
  const own = readiness.filter((each) => each.listenerId === listenerId);
  const host = instances.find((each) => each.id === instance)?.host;
  const back = mayAct && addressOf('event', { id, instance });
  return {
    title: cut(delivery.eventName, 255),
    menu: 'events',
    tools: back && actionsFor(delivery, listeners, back),
    body: [
      html`<p class="intro">${stateBadge(delivery.state)} ${MEANINGS[delivery.state]}</p>`,
      holdCallouts(own, back),
      factsOf(delivery, {
        'Next attempt': dueAt && exactTime(dueAt),
        Instance: instance && html`${host} <span class="id">${shortId(instance)}</span>`,
      }),
      await blockersSection(admin, [delivery]),
      await reportSections(report, redact),
      attemptsSection(delivery),
      section('Fields', await describeFields(delivery, redact, fromField)),
    ],
  };
}

function choicePage(open: readonly EventSummary[], kept: readonly KeptDelivery[]): Page {
  const body = [
    html`<p class="intro">Several deliveries have this id. Choose one.</p>`,
    open.length > 0 && openTable(open),
    kept.length > 0 && section('Delivered', keptTable(kept)),
  ];
  return { title: 'Deliveries', menu: 'events', body };
}

function keptPage(kept: KeptDelivery, reported: Content): Page {
  const body = [
    html`<p class="intro">${badge('Delivered', 'good')} Only this record of it is kept.</p>`,
    factsOf(kept, { Delivered: exactTime(kept.deliveredAt) }),
    reported,
  ];
  return { title: cut(kept.eventName, 255), menu: 'history', body };
}

function endedPage({ id, listenerId, end }: DeliveryReport, reported: Content): Page {
  const state = end === 'delivered' ? badge('Delivered', 'good') : badge('Cancelled', 'plain');
  const body = [
    html`<p class="intro">${state} It was submitted, so its end is kept for a while.</p>`,
    facts({ Listener: listenerLink(listenerId), Id: html`<span class="id">${id}</span>` }),
    reported,
  ];
  return { title: 'Delivery', menu: 'events', body };
}

function gonePage(status: number): Page {
  const advice = html`A delivery is deleted once it has succeeded or is cancelled.
    <a href="events">See those that remain</a>.`;
  const body = emptyState('This delivery is not in the store', advice);
  return { title: 'Delivery', menu: 'events', status, body };
}

function factsOf(delivery: EventDetails | KeptDelivery, more: Record<string, Content>): Content {
  return facts({
    Listener: listenerLink(delivery.listenerId),
    Attempts: formatNumber(delivery.attempts),
    Published: exactTime(delivery.publishedAt),
    ...more,
    Id: html`<span class="id">${delivery.id}</span>`,
  });
}

function actionsFor(delivery: EventSummary, listeners: readonly KnownListener[], back: string): Content {
  const { id, instance, listenerId, state } = delivery;
  if (state === 'active') return abortButton(id, addressOf('events', { listenerId }));
  const run = STATES_FOR.runNow.includes(state) && runNowButton({ id, instance }, back);
  if (isComingTick(delivery, listeners)) return [run, skipButton(delivery)];
  return [
    run,
    STATES_FOR.cancel.includes(state) && cancelButton({ id, instance }, addressOf('events', { listenerId })),
  ];
}

function attemptsSection({ errors }: EventDetails): Content {
  const [first, second] = errors;
  if (!first) return undefined;
  const hasGap = second !== undefined && second.attempt > first.attempt + 1;
  return section('Failed attempts', [
    html`<ul class="card attempts">
      ${errors.toReversed().map(attemptItem)}
    </ul>`,
    hasGap && hint('Only the first error and the latest nine are kept.'),
  ]);
}

function attemptItem({ attempt, at, message, stack }: EventDetails['errors'][number]): Html {
  return html`<li data-key="${attempt}">
    <p class="hint"><strong>Attempt ${formatNumber(attempt)}</strong> · ${exactTime(at)}</p>
    ${longText(errorText(message), 2000)} ${stack && folded('Stack', errorText(stack))}
  </li>`;
}
