import { cut, formatTime } from './format.js';
import { type Content, html } from './html.js';

const MENU = {
  listeners: 'Listeners',
  errors: 'Errors',
  events: 'Deliveries',
  history: 'History',
  map: 'Map',
};

export interface Page {
  readonly title: string;
  /** The entry of the menu under which it belongs. */
  readonly menu?: keyof typeof MENU;
  /** By default the pages of the menu do, and a question does not. */
  readonly refreshes?: boolean;
  readonly status?: number;
  /** Beside the title. */
  readonly tools?: Content;
  readonly body: Content;
}

interface Frame {
  readonly mayAct: boolean;
  /** What the last action did. */
  readonly notice?: string;
  /** What is wrong with the address. */
  readonly mistake?: string;
}

const REFRESH_SWITCH = html`<label id="refresh" class="refresh" hidden>
  <input id="refresh-switch" type="checkbox" autocomplete="off" checked /> Refresh
</label>`;

export function renderPage(page: Page, { mayAct, notice, mistake }: Frame): string {
  const { refreshes = page.menu !== undefined } = page;
  const menu = Object.entries(MENU).map(
    ([name, label]) =>
      html`<a href="${name}" aria-current="${name === page.menu ? 'page' : 'false'}">${label}</a>`,
  );
  // The script is not deferred, so that it is there for the second half of a double click.
  return html`<!doctype html>
    <html lang="en">
      <head>
        <meta charset="utf-8" />
        <meta name="viewport" content="width=device-width, initial-scale=1" />
        <title>${page.title} · Durable events</title>
        <link rel="icon" href="icon.svg" />
        <link rel="stylesheet" href="style.css" />
        <script src="script.js"></script>
      </head>
      <body>
        <header class="top">
          <a class="skip" href="#main">Skip to the content</a>
          <span class="brand"><img src="icon.svg" alt="" width="24" height="24" />Durable events</span>
          <nav aria-label="Pages">${menu}</nav>
          <div class="buttons">
            ${!mayAct && html`<span class="badge">Read-only</span>`} ${refreshes && REFRESH_SWITCH}
          </div>
        </header>
        <main id="main">
          ${notice && html`<p class="notice good" id="notice" role="status">${notice}</p>`}
          ${mistake && html`<p class="notice warning">A part of this address was ignored: ${cut(mistake, 400)}</p>`}
          <div id="content" data-time="${formatTime(new Date())}">
            <div class="heading" data-key="title">
              <h1>${page.title}</h1>
              <div class="buttons">${page.tools}</div>
            </div>
            ${page.body}
          </div>
          <div class="banners">
            <p id="unanswered" role="status"></p>
            <p id="stale" role="status"></p>
          </div>
        </main>
      </body>
    </html>`.markup;
}
