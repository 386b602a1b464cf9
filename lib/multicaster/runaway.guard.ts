import { setImmediate } from 'node:timers';
import { isLastWord } from '../events/built-in.event.js';
import { prototypeOf } from '../events/event-type.js';
import type { Publication } from '../events/publication.js';
import { classNameOf } from '../support/log.js';
import { Activities, type Activity, type Describe } from './activities.js';
import type { MulticasterSettings } from './multicaster-options.js';

const REFUSALS_BEFORE_CUT_OFF = 100;

/** One error for all the refusals of a class that is cut off, so that the log can sum them up. */
export class CutOffError extends RangeError {
  reports = 0;
}

/**
 * Counts the events in delivery and the publishes on the call stack, and refuses past the limits.
 *
 * A limit alone does not end a cycle that forks: each branch that is refused makes room for the next. So a class
 * that is refused again and again is cut off, until the event loop turns or nothing is left in delivery.
 */
export class RunawayGuard {
  readonly activities = new Activities();
  /** Publishes on the call stack. */
  depth = 0;
  /** Names the listener that runs at each nested level. */
  readonly trail: (() => string)[] = [];
  private pending = 0;
  private refusals: Map<object, number | CutOffError> | undefined = undefined;
  private readonly maxDepth: number;
  private readonly maxPendingEvents: number;

  constructor(settings: MulticasterSettings) {
    this.maxDepth = settings.maxDepth;
    this.maxPendingEvents = settings.maxPendingEvents;
  }

  /** Throws if `event` must be refused. */
  admit(event: unknown): void {
    if (this.depth >= this.maxDepth || this.pending >= this.maxPendingEvents || this.refusals)
      this.judge(event);
  }

  hold<Subject>(publication: Publication, describe: Describe<Subject>, subject: Subject): Activity {
    if (publication.holds++ === 0) this.pending++;
    return this.activities.begin(describe, subject, publication);
  }

  release(publication: Publication, activity: Activity): void {
    if (--publication.holds === 0) this.pending--;
    this.activities.end(activity);
  }

  private judge(event: unknown): void {
    if (isLastWord(event)) return;
    if (this.depth === 0 && this.pending === 0) return void (this.refusals = undefined);
    const type = prototypeOf(event);
    const before = this.refusals?.get(type) ?? 0;
    if (before instanceof CutOffError) throw before;

    const name = classNameOf(event);
    const reason = this.reasonToRefuse(name);
    if (!reason) return;
    if (!this.refusals) setImmediate(() => (this.refusals = undefined)).unref();
    const cutOff =
      before + 1 >= REFUSALS_BEFORE_CUT_OFF &&
      new CutOffError(`${reason} Every further ${name} is refused in this turn of the event loop.`);
    (this.refusals ??= new Map()).set(type, cutOff || before + 1);
    throw cutOff || new RangeError(reason);
  }

  private reasonToRefuse(name: string): string | undefined {
    if (this.depth >= this.maxDepth) {
      return (
        `Cannot publish ${name}: publishes are nested ${this.maxDepth} deep, which is maxDepth. ` +
        `The cycle: ${[...this.cycle(), name].join(' → ')}. Break it with a condition, or raise maxDepth.`
      );
    }
    if (this.pending < this.maxPendingEvents) return undefined;
    return (
      `Cannot publish ${name}: ${this.maxPendingEvents} events are in delivery, which is maxPendingEvents. ` +
      `The latest wait for ${[...new Set(this.activities.describe(8))].join(', ')}. ` +
      'Await each publish, break the cycle if there is one, or raise maxPendingEvents.'
    );
  }

  /** The end of the trail, back to where it repeats. */
  private cycle(): string[] {
    const steps = this.trail.map((describe) => describe());
    const start = steps.lastIndexOf(steps.at(-1) ?? '', -2);
    return steps.slice(start < 0 ? -16 : start + 1);
  }
}
