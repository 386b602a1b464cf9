import {
  AdminInputError,
  UnknownDeliveriesError,
  UnknownListenerError,
  UnknownQueueError,
  WrongFieldError,
} from '../durable/admin/admin-errors.js';
import type { EventAdmin } from '../durable/admin/event-admin.js';
import type { ApplicationEventMulticaster } from '../multicaster/application-event-multicaster.js';
import { logError, logInfo } from '../support/log.js';
import { ACTIONS, describeForLog } from './actions.js';
import { ICON } from './assets/icon.js';
import { SCRIPT } from './assets/script.js';
import { STYLE } from './assets/style.js';
import { ERROR_PREFIX, type EventsDashboardOptions } from './dashboard-options.js';
import { type Answer, content, redirect, Refusal } from './http/answer.js';
import { Query, wrongValue } from './http/query.js';
import { type HttpRequest, isFromAnotherSite, lastSegmentOf, nameIn, searchOf } from './http/request.js';
import { cookieFor, describeOutcome, NO_OUTCOME, outcomeIn } from './outcome.js';
import { deliveriesPage } from './pages/deliveries-page.js';
import { deliveryPage } from './pages/delivery-page.js';
import { errorsPage } from './pages/errors-page.js';
import { historyPage } from './pages/history-page.js';
import { listenerPage } from './pages/listener-page.js';
import { listenersPage } from './pages/listeners-page.js';
import { mapPage } from './pages/map-page.js';
import { refusalPage, storeDownPage } from './pages/problem-pages.js';
import { abortPage, cancelPage, runNowPage, skipPage } from './pages/question-pages.js';
import { type Page, renderPage } from './view/layout.js';
import type { Visit } from './visit.js';

const PAGES = new Map<string, (visit: Visit) => Promise<Page>>([
  ['listeners', listenersPage],
  ['listener', listenerPage],
  ['errors', errorsPage],
  ['events', deliveriesPage],
  ['event', deliveryPage],
  ['history', historyPage],
  ['map', mapPage],
  ['cancel', cancelPage],
  ['run-now', runNowPage],
  ['skip', skipPage],
  ['abort', abortPage],
]);

const ASSETS = new Map([
  ['style.css', content('text/css', STYLE)],
  ['script.js', content('text/javascript', SCRIPT)],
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
        const page = await load(visit);
        return answerWith(page, visit, visit.query.mistake());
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
        `${ERROR_PREFIX}: ${describeOutcome(outcome)} Asked from ${request.ip} for ${describeForLog(target)}.`,
      );
      return { ...redirect(back), cookie: cookieFor(outcome) };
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
      const address = request.method === 'POST' ? undefined : nameIn(request) + searchOf(request);
      return answerWith(storeDownPage(error, address), visit);
    }
  }

  private async visitOf(request: HttpRequest): Promise<Visit> {
    const { admin, multicaster } = this;
    const { readOnly, redact } = this.options;
    const isReadOnly = typeof readOnly === 'function' ? await readOnly(request) : readOnly;
    const query = new Query(searchOf(request));
    return { admin, multicaster, redact, query, outcome: outcomeIn(request), mayAct: !isReadOnly };
  }
}

function refusalFor(error: unknown): Refusal | undefined {
  if (error instanceof Refusal) return error;
  if (error instanceof WrongFieldError) return wrongValue(error.field, error.value, error.expected);
  if (error instanceof UnknownDeliveriesError) return new Refusal(409, error.message);
  if (error instanceof AdminInputError) return new Refusal(400, error.message);
  if (error instanceof UnknownListenerError)
    return new Refusal(404, `There is no listener "${error.listenerId}".`);
  if (error instanceof UnknownQueueError) return new Refusal(404, `There is no queue "${error.queue}".`);
  return undefined;
}

function answerWith(page: Page, { mayAct, outcome }: Visit, mistake?: string): Answer {
  const markup = renderPage(page, { mayAct, mistake, notice: outcome && describeOutcome(outcome) });
  return { ...content('text/html', markup, page.status), cookie: outcome && NO_OUTCOME };
}
