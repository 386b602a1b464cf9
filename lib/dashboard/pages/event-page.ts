import type { EventDetails, EventState } from '../../durable/stored-events.js';
import { addressOf } from '../http/query.js';
import { cancelButton, runNowButton } from '../view/buttons.js';
import { cut, errorText, formatNumber } from '../view/format.js';
import { type Content, type Html, html } from '../view/html.js';
import type { Page } from '../view/layout.js';
import { emptyState, eventLink, facts, listenerLink, stateBadge, time } from '../view/parts.js';
import type { Visit } from '../visit.js';
import { fieldsSection } from './fields-section.js';

const MEANINGS: Readonly<Record<EventState, string>> = {
  failed: 'It will not be tried again by itself. If it has a key, the later events of that key wait for it.',
  retrying: 'Its last attempt failed, and it will be tried again.',
  blocked: 'It waits behind an earlier event of its key.',
  waiting: 'It is due, and waits for an instance to take it.',
  delayed: 'Its time has not come.',
  active: 'An instance is handling it now.',
};

export async function eventPage({ admin, query, redact, mayAct }: Visit): Promise<Page> {
  const event = await admin.get(query.required('id'));
  // After "Run now" that is the outcome which the visitor hoped for.
  if (!event) return gonePage(query.optional('did') ? 200 : 404);
  const blocker = event.blockedBy ? await admin.get(event.blockedBy) : undefined;
  return {
    title: cut(event.eventName),
    section: 'events',
    tools: mayAct && actionsFor(event),
    body: [
      html`<p class="intro">${stateBadge(event.state)} ${MEANINGS[event.state]}</p>`,
      facts({
        Listener: listenerLink(event.listenerId),
        Published: time(event.publishedAt),
        Attempts: formatNumber(event.attempts),
        'Next attempt': event.dueAt && time(event.dueAt),
        Id: html`<span class="id">${event.id}</span>`,
      }),
      blocker && blockerSection(blocker),
      attemptsSection(event),
      await fieldsSection(event, redact),
    ],
  };
}

function gonePage(status: number): Page {
  const advice = html`An event is deleted once it is delivered or cancelled.
    <a href="events">See those that remain</a>.`;
  return {
    title: 'Event',
    section: 'events',
    status,
    body: emptyState('This event is not in the store', advice),
  };
}

function actionsFor({ id, listenerId, state }: EventDetails): Content {
  const canRunNow = state === 'failed' || state === 'retrying' || state === 'delayed';
  return [
    canRunNow && runNowButton({ id }, addressOf('event', { id })),
    state !== 'active' && cancelButton({ id }, addressOf('events', { listenerId })),
  ];
}

function blockerSection({ id, eventName, state, error }: EventDetails): Html {
  return html`<h2>Blocked by</h2>
    <div class="card padded">
      <div class="name">${cut(eventName)} ${eventLink(id)} ${stateBadge(state)}</div>
      ${error !== undefined && html`<p class="message">${errorText(error, 400)}</p>`}
      <p class="hint">The key goes on when that event is delivered or cancelled.</p>
    </div>`;
}

function attemptsSection({ errors }: EventDetails): Content {
  const [first, second] = errors;
  if (!first) return undefined;
  const hasGap = second !== undefined && second.attempt > first.attempt + 1;
  const items = errors.toReversed().map(
    ({ attempt, at, message, stack }) =>
      html`<li>
        <p class="hint"><strong>Attempt ${formatNumber(attempt)}</strong> · ${time(at)}</p>
        <p class="message">${errorText(message, 2000)}</p>
        ${
          stack &&
          html`<details>
            <summary>Stack</summary>
            <pre>${errorText(stack, 8000)}</pre>
          </details>`
        }
      </li>`,
  );
  return html`<h2>Failed attempts</h2>
    <ul class="card attempts">
      ${items}
    </ul>
    ${hasGap && html`<p class="hint">Only the first error and the latest nine are kept.</p>`}`;
}
