import type { EventAdmin } from '../../durable/admin/event-admin.js';
import { addressOf } from '../http/query.js';
import { counted, cut, formatDuration } from '../view/format.js';
import { type Content, html } from '../view/html.js';
import type { Tone } from '../view/parts.js';

export type ListenerStatus = Awaited<ReturnType<EventAdmin['status']>>[number];

interface Trouble {
  readonly label: string;
  readonly tone: Tone;
  readonly affects: (listener: ListenerStatus) => boolean;
  readonly explain: (listener: ListenerStatus) => Content;
}

const BEHIND_AFTER_SECONDS = 60;

/** The worst comes first. */
const TROUBLES: readonly Trouble[] = [
  {
    label: 'Failing',
    tone: 'bad',
    affects: ({ failed }) => failed > 0,
    explain: (listener) =>
      html`${counted(listener.failed, 'event')} will not be tried again. ${errorsLink(listener)}`,
  },
  {
    label: 'Retrying',
    tone: 'warning',
    affects: ({ retrying, failed }) => retrying > 0 && failed === 0,
    explain: (listener) =>
      html`${counted(listener.retrying, 'event')} will be tried again. ${errorsLink(listener)}`,
  },
  {
    label: 'Not running',
    tone: 'warning',
    affects: ({ workers }) => workers === 0,
    explain: ({ instances }) =>
      instances === 0
        ? html`No instance has it. Start one, or retire it with <code>discard</code>.`
        : html`The option <code>workers</code> leaves it out on every instance.`,
  },
  {
    label: 'Paused',
    tone: 'held',
    affects: ({ paused }) => paused,
    explain: () => 'Its events are stored until it is resumed.',
  },
  {
    label: 'Behind',
    tone: 'warning',
    // Any other trouble is the cause of the lag, and says more.
    affects: ({ oldestPendingSeconds, failed, retrying, workers, paused }) =>
      oldestPendingSeconds >= BEHIND_AFTER_SECONDS && failed + retrying === 0 && workers > 0 && !paused,
    explain: ({ oldestPendingSeconds }) =>
      `Its oldest event has waited ${formatDuration(oldestPendingSeconds)}.`,
  },
];

export function troublesOf(listener: ListenerStatus): Trouble[] {
  return TROUBLES.filter((trouble) => trouble.affects(listener));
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
