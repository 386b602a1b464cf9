import type { ListenerReadiness, ListenerStatus } from '../../durable/store/delivery-admin.js';
import { addressOf } from '../http/query.js';
import { pauseButton } from '../view/buttons.js';
import { counted, cut, errorText, formatDuration } from '../view/format.js';
import { type Content, type Html, html } from '../view/html.js';
import { badge, hint, listenerLink, type Tone } from '../view/parts.js';

interface Trouble<Listener = ListenerStatus> {
  readonly label: string;
  readonly tone: Tone;
  readonly affects: (listener: Listener) => boolean;
  readonly explain: (listener: Listener) => Content;
}

/** While it lasts no attempt begins, not even after "Run now". */
type Hold = Trouble<ListenerReadiness>;

const BEHIND_AFTER_SECONDS = 60;
const MOST_CALLOUTS = 3;

const HELD_BACK: Hold = {
  label: 'Held back',
  tone: 'bad',
  affects: ({ obstacle }) => obstacle !== undefined,
  explain: ({ obstacle = '' }) => html`<strong class="obstacle">${errorText(obstacle, 1000)}</strong>`,
};

const NOT_RUNNING: Hold = {
  label: 'Not running',
  tone: 'warning',
  affects: ({ workers }) => workers === 0,
  explain: ({ instances }) =>
    instances === 0
      ? html`No instance has it. Start one, or use the command <code>retire</code>.`
      : html`The option <code>workers</code> leaves it out on every instance.`,
};

const PAUSED: Hold = {
  label: 'Paused',
  tone: 'held',
  affects: ({ paused }) => paused,
  explain: () => 'Nothing runs until it is resumed.',
};

export const POSTPONING: Trouble = {
  label: 'Held back',
  tone: 'warning',
  affects: ({ postponed }) => postponed > 0,
  explain: ({ postponed }) =>
    html`It has put off ${counted(postponed, 'delivery')} with <code>RetryLater</code>.`,
};

/** The worst comes first. */
const TROUBLES: readonly Trouble[] = [
  HELD_BACK,
  {
    label: 'Failing',
    tone: 'bad',
    affects: ({ failed }) => failed > 0,
    explain: (listener) =>
      html`${counted(listener.failed, 'delivery')} will not be tried again. ${errorsLink(listener)}`,
  },
  {
    label: 'Retrying',
    tone: 'warning',
    affects: ({ retrying, failed }) => retrying > 0 && failed === 0,
    explain: (listener) =>
      html`${counted(listener.retrying, 'delivery')} will be tried again. ${errorsLink(listener)}`,
  },
  NOT_RUNNING,
  PAUSED,
  POSTPONING,
  {
    label: 'Behind',
    tone: 'warning',
    // Any other trouble is the cause of the lag, and says more.
    affects: (listener) =>
      listener.oldestPendingSeconds >= BEHIND_AFTER_SECONDS &&
      !TROUBLES.slice(0, -1).some((other) => other.affects(listener)),
    explain: ({ oldestPendingSeconds }) =>
      `Its oldest delivery has waited ${formatDuration(oldestPendingSeconds)}.`,
  },
];

export function troublesOf(listener: ListenerStatus): Trouble[] {
  return TROUBLES.filter((trouble) => trouble.affects(listener));
}

export function troubleBadges(listener: ListenerStatus): Html[] {
  return troublesOf(listener).map(({ label, tone }) => badge(label, tone));
}

export function holdsOf(listener: ListenerReadiness): Hold[] {
  return [HELD_BACK, NOT_RUNNING, PAUSED].filter((hold) => hold.affects(listener));
}

/**
 * Says what keeps these listeners from running, wherever their deliveries are shown. `back` is the page that Resume
 * returns to, and `false` offers no button.
 */
export function holdCallouts(listeners: readonly ListenerReadiness[], back: string | false): Content {
  const held = listeners.filter((listener) => holdsOf(listener).length > 0);
  const callouts = held.slice(0, MOST_CALLOUTS).map((listener) => {
    const { listenerId, paused } = listener;
    const holds = holdsOf(listener);
    const reasons = holds.map(
      ({ label, explain }) =>
        html`<p>${listenerLink(listenerId)} is ${label.toLowerCase()}. ${explain(listener)}</p>`,
    );
    return html`<div class="callout ${holds[0]!.tone}" data-key="hold ${listenerId}">
      <div>${reasons}</div>
      ${paused && back && pauseButton(listenerId, true, back)}
    </div>`;
  });
  const more = held.length - callouts.length;
  return [callouts, more > 0 && hint(html`The same goes for <a href="listeners">${more} more</a>.`)];
}

/** Within one kind of trouble by id and not by count, so that rows stay put while the counts change. */
export function worstFirst(a: ListenerStatus, b: ListenerStatus): number {
  return rankOf(a) - rankOf(b) || a.listenerId.localeCompare(b.listenerId, 'en');
}

function rankOf(listener: ListenerStatus): number {
  const [worst] = troublesOf(listener);
  return worst ? TROUBLES.indexOf(worst) : TROUBLES.length;
}

function errorsLink({ listenerId }: ListenerStatus): Content {
  const address = addressOf('errors', { listenerId });
  return html`<a class="unbroken" href="${address}" aria-label="See why ${cut(listenerId)} fails"
    >See why</a
  >`;
}
