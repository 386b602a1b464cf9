import { isLastWord } from '../events/built-in.event.js';
import { type DeliveryOptions, Publication } from '../events/publication.js';
import { attempt, DONE, isThenable, orElse } from '../support/promises.js';
import { tracesListeners } from '../support/tracing.js';
import type { Plan } from './delivery-plan.js';
import type { ErrorReporter } from './error.reporter.js';
import { describeCall } from './listener.runner.js';
import type { MulticasterHost } from './multicaster-host.js';
import type { ErrorHandler } from './multicaster-options.js';
import { publishReplies } from './replies.js';
import type { RunawayGuard } from './runaway.guard.js';

/** The dispatch loop. It stays on the caller's stack, and makes no promise, until a listener returns one. */
export class Dispatcher {
  /** Deliveries whose error handler has failed, and must not be given its own error. */
  private readonly aborted = new WeakSet<Publication>();

  constructor(
    private readonly host: MulticasterHost,
    private readonly guard: RunawayGuard,
    private readonly reporter: ErrorReporter,
    private readonly errorHandler: ErrorHandler | undefined,
  ) {}

  /** Throws or rejects with the error that ends the delivery. */
  dispatch(plan: Plan, event: unknown, options: DeliveryOptions | undefined): Promise<void> {
    const { guard } = this;
    guard.admit(event);
    plan.use();
    const nested = guard.depth++ > 0;
    const publication = nested || tracesListeners() ? this.publicationAt(0, event, options) : undefined;
    if (nested) guard.trail.push(describer(plan, publication!));
    try {
      return (this.advance(plan, 0, event, options, publication) as Promise<void> | undefined) ?? DONE;
    } finally {
      guard.depth--;
      if (nested) guard.trail.pop();
    }
  }

  /**
   * Runs listeners from `start` until one has to be waited for. The first run then returns the promise of the whole
   * delivery, and a later run that of the listener. Plain listeners need no `Publication`, so it is made on demand.
   */
  private advance(
    plan: Plan,
    start: number,
    event: unknown,
    options: DeliveryOptions | undefined,
    publication: Publication | undefined,
  ): PromiseLike<unknown> | undefined {
    const { steps } = plan;
    const traced = publication?.traced === true;
    for (let position = start; position < steps.length; position++) {
      const step = steps[position]!;
      if (publication) publication.position = position;
      let result;
      try {
        result =
          step.method !== undefined && !traced
            ? step.method.call(step.target, event)
            : step.invoke(event, (publication ??= this.publicationAt(position, event, options)));
        if (result === undefined) continue;
        publication ??= this.publicationAt(position, event, options);
        if (!isThenable(result)) result = this.reply(plan, publication, result);
      } catch (error) {
        publication ??= this.publicationAt(position, event, options);
        result = this.recover(plan, publication, error);
      }
      if (result !== DONE) return start === 0 ? this.finish(plan, publication, result) : result;
    }
    return undefined;
  }

  private publicationAt(position: number, event: unknown, options: DeliveryOptions | undefined): Publication {
    const publication = new Publication(event, this.host.source, options);
    publication.position = position;
    return publication;
  }

  // A chain of `then` would be faster, but only `await` keeps the publisher in the stack of a listener's error.
  private async finish(plan: Plan, publication: Publication, first: PromiseLike<unknown>): Promise<void> {
    const { event, options } = publication;
    const activity = this.guard.hold(publication, describeWait, plan);
    try {
      let pending: PromiseLike<unknown> | undefined = first;
      for (; pending; pending = this.advance(plan, publication.position + 1, event, options, publication)) {
        try {
          const result = await pending;
          if (result !== undefined) await this.reply(plan, publication, result);
        } catch (error) {
          await this.recover(plan, publication, error);
        }
      }
    } finally {
      this.guard.release(publication, activity);
    }
  }

  private reply(plan: Plan, publication: Publication, result: unknown): Promise<void> {
    return publishReplies(this.host, plan.steps[publication.position]!.listener, result, publication);
  }

  /** Deals with the current listener's error. Throws or rejects if the delivery must end. */
  private recover(plan: Plan, publication: Publication, error: unknown): Promise<void> {
    if (this.aborted.has(publication)) throw error;
    const { event, options, position } = publication;
    const { id: listenerId, essential } = plan.steps[position]!.listener;
    if (isLastWord(event)) return this.reporter.report(error, event, listenerId);

    const handler = essential ? undefined : this.errorHandler;
    const abort = (thrown: unknown): never => {
      if (handler) this.aborted.add(publication);
      if (options?.blame) Object.assign(options.blame, { listenerId, handled: handler && true });
      throw thrown;
    };
    if (!handler) return abort(error);
    return orElse(
      attempt(() => handler(error, { event, listenerId })),
      abort,
    );
  }
}

function describer(plan: Plan, publication: Publication): () => string {
  return () => describeCall(plan.steps[publication.position]!.listener, publication);
}

function describeWait(plan: Plan, publication: Publication): string {
  const [current, ...rest] = plan.steps.slice(publication.position).map(({ listener }) => listener);
  const behind = rest.length > 0 ? ` (holding up ${rest.map(({ id }) => id).join(', ')})` : '';
  return describeCall(current!, publication) + behind;
}
