import { type Content, html } from './html.js';

const SECTIONS = { listeners: 'Listeners', errors: 'Errors', events: 'Events', map: 'Map' };

export interface Page {
  readonly title: string;
  /** The entry of the menu under which it belongs. */
  readonly section?: keyof typeof SECTIONS;
  readonly status?: number;
  readonly refreshes?: boolean;
  /** Beside the title. */
  readonly tools?: Content;
  readonly body: Content;
}

const REFRESH_SWITCH = html`
  <div id="refresh" class="refresh" hidden>
    <span id="refresh-problem" role="status"></span>
    <label><input id="refresh-switch" type="checkbox" checked /> Refresh every 5 s</label>
  </div>
`;

export function renderPage(page: Page, mayAct: boolean, notice: string | undefined): string {
  const menu = Object.entries(SECTIONS).map(
    ([name, label]) =>
      html`<a href="${name}" aria-current="${name === page.section ? 'page' : 'false'}">${label}</a>`,
  );
  return html`<!doctype html>
    <html lang="en">
      <head>
        <meta charset="utf-8" />
        <meta name="viewport" content="width=device-width, initial-scale=1" />
        <title>${page.title} · Durable events</title>
        <link rel="icon" href="icon.svg" />
        <link rel="stylesheet" href="style.css" />
        ${page.refreshes && html`<script src="refresh.js" defer></script>`}
      </head>
      <body>
        <header class="top">
          <a class="skip" href="#main">Skip to the content</a>
          <span class="brand"><img src="icon.svg" alt="" width="24" height="24" />Durable events</span>
          ${!mayAct && html`<span class="badge">Read-only</span>`}
          <nav aria-label="Pages">${menu}</nav>
        </header>
        <main id="main">
          ${notice && html`<p class="notice" role="status">${notice}</p>`}
          <div class="heading">
            <h1>${page.title}</h1>
            <div class="buttons">${page.tools}${page.refreshes && REFRESH_SWITCH}</div>
          </div>
          <div id="content">${page.body}</div>
        </main>
      </body>
    </html>`.markup;
}
