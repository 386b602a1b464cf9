import { addressOf, type Values } from '../http/query.js';
import { cut } from './format.js';
import { type Html, html } from './html.js';

/**
 * All that the action needs is in its address, so the app needs no parser for forms. Fastify refuses a body that it
 * has no parser for, even an empty one, and it always has one for plain text.
 */
export function postButton(address: string, label: string, look = '', spokenLabel = label): Html {
  return html`<form method="post" enctype="text/plain" action="${address}">
    <button class="button ${look}" aria-label="${spokenLabel}">${label}</button>
  </form>`;
}

export function linkButton(address: string, label: string, look = ''): Html {
  return html`<a class="button ${look}" href="${address}">${label}</a>`;
}

export function runNowButton(target: Values, back: string): Html {
  return postButton(addressOf('run-now', { ...target, back }), 'Run now', 'primary');
}

/** It leads to the page that asks. */
export function cancelButton(target: Values, back: string): Html {
  return linkButton(addressOf('cancel', { ...target, back }), 'Cancel…', 'risky');
}

/** It leads to the page that asks. */
export function abortButton(id: string, back: string): Html {
  return linkButton(addressOf('abort', { id, back }), 'Abort…', 'risky');
}

export function pauseButton(listenerId: string, isPaused: boolean, back: string): Html {
  const label = isPaused ? 'Resume' : 'Pause';
  const address = addressOf(label.toLowerCase(), { listenerId, back });
  return postButton(address, label, isPaused ? 'primary' : '', `${label} ${cut(listenerId)}`);
}
