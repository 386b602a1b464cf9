import { AdminInputError, UnknownListenerError } from '../durable/admin/admin-errors.js';
import type { EventAdmin } from '../durable/admin/event-admin.js';
import type { ApplicationEventMulticaster } from '../multicaster/application-event-multicaster.js';
import { logError, logInfo } from '../support/log.js';
import { ACTIONS, describeOutcome, outcomeIn } from './actions.js';
import { ICON } from './assets/icon.js';
import { REFRESH_SCRIPT } from './assets/refresh-script.js';
import { STYLE } from './assets/style.js';
import { ERROR_PREFIX, type EventsDashboardOptions } from './dashboard-options.js';
import { type Answer, content, redirect, Refusal } from './http/answer.js';
import { addressOf, Query } from './http/query.js';
import { type HttpRequest, isFromAnotherSite, lastSegmentOf, nameIn, searchOf } from './http/request.js';
import { errorsPage } from './pages/errors-page.js';
import { eventPage } from './pages/event-page.js';
import { eventsPage } from './pages/events-page.js';
import { listenersPage } from './pages/listeners-page.js';
import { mapPage } from './pages/map-page.js';
import { refusalPage, storeDownPage } from './pages/problem-pages.js';
import { cancelPage, runNowPage } from './pages/question-pages.js';
import { type Page, renderPage } from './view/layout.js';
import type { Visit } from './visit.js';

const PAGES = new Map<string, (visit: Visit) => Promise<Page>>([
  ['listeners', listenersPage],
  ['errors', errorsPage],
  ['events', eventsPage],
  ['event', eventPage],
  ['map', mapPage],
  ['cancel', cancelPage],
  ['run-now', runNowPage],
]);

const ASSETS = new Map([
  ['style.css', content('text/css', STYLE)],
  ['refresh.js', content('text/javascript', REFRESH_SCRIPT)],
  ['icon.svg', content('image/svg+xml', ICON)],
]);

/** By name and with no wildcard, so that the app's own routes under the same path stay its own. */
export const ROUTES = { get: [...PAGES.keys(), ...ASSETS.keys()], post: [...ACTIONS.keys()] };

/** Answers the requests that the guards have let through. */
export class Dashboard {
  constructor(
    private readonly admin: EventAdmin,
    private readonly multicaster: ApplicationEventMulticaster,
    private readonly options: EventsDashboardOptions,
  ) {}

  /** All pages lie side by side under the path, so that a link is only a name. The path itself leads to the first. */
  enter(request: HttpRequest): Answer {
    const lastSegment = lastSegmentOf(request);
    return redirect(lastSegment ? `./${lastSegment}/listeners` : 'listeners');
  }

  async show(request: HttpRequest): Promise<Answer> {
    const name = nameIn(request);
    if (lastSegmentOf(request) === '') return redirect(`../${name}${searchOf(request)}`);

    return (
      ASSETS.get(name) ??
      this.answer(request, async (visit) => {
        const load = PAGES.get(name);
        if (!load) throw new Refusal(404, `There is no page "${name}".`);
        const outcome = outcomeIn(visit.query);
        return answerWith(await load(visit), visit, outcome && describeOutcome(outcome));
      })
    );
  }

  act(request: HttpRequest): Promise<Answer> {
    return this.answer(request, async (visit) => {
      if (isFromAnotherSite(request)) {
        throw new Refusal(
          403,
          'This action came from another site, so nothing was done. ' +
            'If it came from this page, have your proxy pass on the Host header, or set X-Forwarded-Host.',
        );
      }
      if (!visit.mayAct) throw new Refusal(403, 'This page is read-only, so nothing was done.');
      const name = nameIn(request);
      const action = ACTIONS.get(name);
      if (!action) throw new Refusal(404, `There is no action "${name}".`);
      const back = visit.query.optional('back') ?? 'listeners';

      const { outcome, target } = await action(visit);
      logInfo(
        `${ERROR_PREFIX}: ${describeOutcome(outcome)} Asked from ${request.ip} for ${JSON.stringify(target)}.`,
      );
      return redirect(addressOf(back, outcome));
    });
  }

  private async answer(request: HttpRequest, respond: (visit: Visit) => Promise<Answer>): Promise<Answer> {
    const visit = await this.visitOf(request);
    try {
      return await respond(visit);
    } catch (error) {
      const refusal = refusalFor(error);
      if (refusal) return answerWith(refusalPage(refusal), visit);
      logError(`${ERROR_PREFIX}: the store gave no answer for "${nameIn(request)}"`, error);
      return answerWith(storeDownPage(error, request.method === 'POST'), visit);
    }
  }

  private async visitOf(request: HttpRequest): Promise<Visit> {
    const { admin, multicaster } = this;
    const { readOnly, redact } = this.options;
    const isReadOnly = typeof readOnly === 'function' ? await readOnly(request) : readOnly;
    return { admin, multicaster, redact, query: new Query(searchOf(request)), mayAct: !isReadOnly };
  }
}

function refusalFor(error: unknown): Refusal | undefined {
  if (error instanceof Refusal) return error;
  if (error instanceof AdminInputError) return new Refusal(400, error.message);
  if (error instanceof UnknownListenerError)
    return new Refusal(404, `There is no listener "${error.listenerId}".`);
  return undefined;
}

function answerWith(page: Page, { mayAct }: Visit, notice?: string): Answer {
  return content('text/html', renderPage(page, mayAct, notice), page.status);
}
