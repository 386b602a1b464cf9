import { describeError } from '../../support/log.js';
import type { Refusal } from '../http/answer.js';
import { cut, errorText } from '../view/format.js';
import { html } from '../view/html.js';
import type { Page } from '../view/layout.js';

const TITLES = { 400: 'This address has a mistake', 403: 'Not allowed', 404: 'Not found', 409: 'Try again' };

export function refusalPage({ status, message }: Refusal): Page {
  const body = html`<div class="card padded question">
    <p>${cut(message, 400)}</p>
    <p><a href="listeners">Go to the listeners</a></p>
  </div>`;
  return { title: TITLES[status], status, body };
}

/** `address` is that of the page that was asked for. An action has none, since it must not be repeated by itself. */
export function storeDownPage(error: unknown, address: string | undefined): Page {
  const body = html`<div class="card padded question" id="store-down">
    <p class="message">${errorText(describeError(error).message, 1000)}</p>
    ${!address && html`<p>The action may have been done in part. Look at the deliveries before you repeat it.</p>`}
    <p>
      Check that the database is up and that this instance can reach it. Then
      <a href="${address ?? 'listeners'}">try again</a>.
    </p>
  </div>`;
  return { title: 'The store is not answering', status: 503, refreshes: address !== undefined, body };
}
