import type { EventSummary } from '../../durable/stored-events.js';
import { type Target, targetIn } from '../actions.js';
import { Refusal } from '../http/answer.js';
import { addressOf, type Filter } from '../http/query.js';
import { blockersSection } from '../sections/blockers.js';
import { groupCard } from '../sections/error-groups.js';
import { filterFacts } from '../sections/filter-facts.js';
import { messagesOf } from '../sections/messages.js';
import { isComingTick } from '../sections/next-tick.js';
import { linkButton, postButton } from '../view/buttons.js';
import { counted, errorText, formatTime } from '../view/format.js';
import { type Content, html } from '../view/html.js';
import type { Page } from '../view/layout.js';
import {
  deliveryLink,
  emptyState,
  facts,
  hint,
  listenerLink,
  longText,
  section,
  stateBadge,
} from '../view/parts.js';
import type { Visit } from '../visit.js';

interface Question {
  readonly action: 'cancel' | 'runNow';
  readonly address: string;
  readonly describe: (deliveries: string) => string;
  readonly consequence: string;
  readonly look: string;
  readonly whyNothing: string;
}

const MOST_GROUPS = 3;

export function cancelPage(visit: Visit): Promise<Page> {
  return ask(visit, {
    action: 'cancel',
    address: 'cancel',
    describe: (deliveries) => `Delete ${deliveries}`,
    consequence:
      'A cancelled delivery is deleted for good, and its listener never gets the event. The later deliveries of its key go on.',
    look: 'danger',
    whyNothing:
      'These deliveries are gone, or active. An active delivery cannot be cancelled. Its page can abort it.',
  });
}

export function runNowPage(visit: Visit): Promise<Page> {
  return ask(visit, {
    action: 'runNow',
    address: 'run-now',
    describe: (deliveries) => `Run ${deliveries} now`,
    consequence:
      'Delayed deliveries lose their delay, retrying ones are due at once, and failed ones get another attempt.',
    look: 'primary',
    whyNothing: 'None of these deliveries is delayed, retrying or failed.',
  });
}

export async function skipPage(visit: Visit): Promise<Page> {
  const { admin, query } = visit;
  const back = backFrom(visit);
  const [tick, listeners] = await Promise.all([admin.get(query.required('id')), admin.listeners()]);
  if (!tick || !isComingTick(tick, listeners)) return nothingToDo('This tick has begun, or is gone.', back);
  const text = html`<p>${listenerLink(tick.listenerId)} will not run at that time. Its later ticks stay.</p>`;
  const deed = `Skip the tick of ${formatTime(tick.dueAt)}`;
  return questionPage(deed, text, postButton(addressOf('skip', { id: tick.id, back }), deed, 'danger'), back);
}

export async function abortPage(visit: Visit): Promise<Page> {
  const back = backFrom(visit);
  const [delivery] = await visit.admin.list({ id: visit.query.required('id'), limit: 1 });
  if (!delivery) return nothingToDo('This delivery has ended.', back);
  const text = html`<p>
    Its attempt has its signal aborted, and is not retried. The delivery is deleted for good, with its copies
    for other instances. What the listener has done so far stays.
  </p>`;
  const deed = 'Abort this delivery';
  const button = postButton(addressOf('abort', { id: delivery.id, back }), deed, 'danger');
  return questionPage(deed, [text, describeOne(delivery)], button, back);
}

async function ask(visit: Visit, question: Question): Promise<Page> {
  const { admin, query } = visit;
  const back = backFrom(visit);
  const target = targetIn(query);
  const [{ id, count }, { summary, causes }] = await Promise.all([
    admin.ask(question.action, target),
    describeTarget(admin, target),
  ]);
  if (count === 0) return nothingToDo(question.whyNothing, back);

  const deed = question.describe(counted(count, 'delivery'));
  const address = addressOf(question.address, { ...target, question: id, back });
  const text = [html`<p>${question.consequence}</p>`, summary, causes];
  return questionPage(deed, text, postButton(address, deed, question.look), back);
}

/** The page to return to. A visitor who may not act is asked nothing. */
function backFrom({ query, mayAct }: Visit): string {
  if (!mayAct) throw new Refusal(403, 'This page is read-only.');
  return query.optional('back') ?? 'listeners';
}

function questionPage(deed: string, text: Content, button: Content, back: string): Page {
  const body = html`<div class="card padded question">
    ${text}
    <div class="buttons">${button} ${linkButton(back, 'Go back')}</div>
  </div>`;
  return { title: `${deed}?`, body };
}

function nothingToDo(reason: string, back: string): Page {
  const advice = html`${reason} <a href="${back}">Go back</a>.`;
  return { title: 'Nothing to do', body: emptyState('No delivery would be taken', advice) };
}

interface Description {
  readonly summary?: Content;
  readonly causes?: Content;
}

async function describeTarget(admin: Visit['admin'], target: Target): Promise<Description> {
  if (!('id' in target)) return describeMany(admin, target);
  const delivery = await admin.get(target.id, target.instance);
  return delivery ? { summary: describeOne(delivery), causes: await blockersSection(admin, [delivery]) } : {};
}

function describeOne({ id, instance, eventName, listenerId, state, error }: EventSummary): Content {
  return facts({
    Event: html`${eventName} ${deliveryLink({ id, instance })}`,
    Listener: listenerLink(listenerId),
    State: stateBadge(state),
    Error: error !== undefined && longText(errorText(error), 400),
  });
}

async function describeMany(admin: Visit['admin'], filter: Filter): Promise<Description> {
  const [groups, blocked] = await Promise.all([
    admin.errorGroups(filter),
    filter.state === 'blocked' ? admin.list(filter) : [],
  ]);
  const cards = await Promise.all(
    groups
      .slice(0, MOST_GROUPS)
      .map(async (group) => groupCard(group, filter, false, await messagesOf(admin, group, filter))),
  );
  const more =
    groups.length > MOST_GROUPS && html`<a href="${addressOf('errors', filter)}">See all errors</a>`;
  const scope = html`Deliveries that come to match from now on are left alone.
    <a href="${addressOf('events', filter)}">See the list</a>.`;
  return {
    summary: [filterFacts(filter), hint(scope)],
    causes: [groups.length > 0 && section('Errors', cards, more), await blockersSection(admin, blocked)],
  };
}
