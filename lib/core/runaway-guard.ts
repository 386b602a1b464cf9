import { setImmediate } from 'node:timers';
import { isShutdownEvent } from '../events/built-in-event.js';
import { prototypeOf } from '../events/event-type.js';
import { labelOf, nameOfEvent } from '../events/named-event.js';
import type { Publication } from '../events/publication.js';
import { Activities, type Activity, type Describe } from './activities.js';
import type { Limits } from './multicaster-options.js';

const REFUSALS_BEFORE_CUT_OFF = 100;
const NAMES_TOLD_APART = 100;

/** The refusals of one class or name in this turn of the event loop. */
interface Refusals {
  count: number;
  /** The limit that the last one ran into, with its cure. */
  cause: string;
  /** How many of those after the cut-off have reached the log. */
  reports: number;
}

export class CutOffError extends RangeError {
  readonly cutOff: Refusals;

  // With no stack: a cycle that forks holds hundreds of thousands of these, and the earlier refusals have one.
  constructor(message: string, cutOff: Refusals) {
    const { stackTraceLimit } = Error;
    Reflect.set(Error, 'stackTraceLimit', 0);
    super(message);
    Reflect.set(Error, 'stackTraceLimit', stackTraceLimit);
    this.cutOff = cutOff;
  }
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
  private depth = 0;
  /** Names the listener that runs at each nested level. */
  private readonly trail: (() => string)[] = [];
  private pending = 0;
  private refusals: Map<object | string, Refusals> | undefined = undefined;

  constructor(private readonly limits: Limits) {}

  /** Throws if the event must be refused. Otherwise it counts as on the call stack until `leave`. */
  enter<Subject>(subject: Subject, publication: Publication, describe: Describe<Subject>): void {
    if (this.depth > 0 || this.pending > 0 || this.refusals) this.enterBusy(subject, publication, describe);
    this.depth++;
  }

  leave(): void {
    this.depth--;
    if (this.depth > 0) this.trail.pop();
  }

  hold<Subject>(publication: Publication, describe: Describe<Subject>, subject: Subject): Activity {
    if (publication.holds === 0) this.pending++;
    publication.holds++;
    return this.activities.begin(describe, subject, publication);
  }

  release(publication: Publication, activity: Activity): void {
    publication.holds--;
    if (publication.holds === 0) this.pending--;
    this.activities.end(activity);
  }

  private enterBusy<Subject>(subject: Subject, publication: Publication, describe: Describe<Subject>): void {
    const { maxDepth, maxPendingEvents } = this.limits;
    if (this.depth >= maxDepth || this.pending >= maxPendingEvents || this.refusals)
      this.judge(publication.event);
    if (this.depth > 0) this.trail.push(describe.bind(undefined, subject, publication));
  }

  private judge(event: unknown): void {
    if (isShutdownEvent(event)) return;
    if (this.depth === 0 && this.pending === 0) return this.forgetRefusals();
    const name = labelOf(event);
    const kind = this.kindOf(event);
    const refusals = this.refusals?.get(kind) ?? { count: 0, cause: '', reports: 0 };
    if (refusals.count < REFUSALS_BEFORE_CUT_OFF) {
      const limit = this.limitReached(name);
      if (!limit) return;
      if (!this.refusals) setImmediate(() => this.forgetRefusals()).unref();
      this.refusals ??= new Map();
      this.refusals.set(kind, refusals);
      refusals.count++;
      refusals.cause = limit.cause;
      if (refusals.count < REFUSALS_BEFORE_CUT_OFF)
        throw new RangeError(`Cannot publish ${name}: ${limit.state}${limit.cause}`);
    }
    throw new CutOffError(
      `Cannot publish ${name}: ${this.describePending()}, but every further ${name} is refused in this turn of the ` +
        `event loop, after ${refusals.count} of them ran into the limit of ${refusals.cause}`,
      refusals,
    );
  }

  /** A cycle of one name does not cut off the others. One that makes up ever new names is cut off by their class. */
  private kindOf(event: unknown): object | string {
    const name = nameOfEvent(event);
    const hasRoom = (this.refusals?.size ?? 0) < NAMES_TOLD_APART;
    return name !== undefined && (hasRoom || this.refusals?.has(name)) ? name : prototypeOf(event);
  }

  private limitReached(name: string): { state: string; cause: string } | undefined {
    const { maxDepth, maxPendingEvents } = this.limits;
    if (this.depth >= maxDepth) {
      const cause =
        `${maxDepth} deep, which is maxDepth. ` +
        `The cycle: ${[...this.cycle(), name].join(' → ')}. Break it with a condition, or raise maxDepth.`;
      return { state: 'publishes are nested ', cause };
    }
    if (this.pending < maxPendingEvents) return undefined;
    const cause =
      `${maxPendingEvents}, which is maxPendingEvents. ` +
      `The latest wait for ${[...new Set(this.activities.describe(8))].join(', ')}. ` +
      'Await each publish, break the cycle if there is one, or raise maxPendingEvents.';
    return { state: `${this.describePending()}, and the limit is `, cause };
  }

  private describePending(): string {
    return `${this.pending} ${this.pending === 1 ? 'event is' : 'events are'} in delivery`;
  }

  private forgetRefusals(): void {
    this.refusals = undefined;
  }

  /** The end of the trail, back to where it repeats. */
  private cycle(): string[] {
    const steps = this.trail.map((describe) => describe());
    const start = steps.lastIndexOf(steps.at(-1) ?? '', -2);
    return steps.slice(start < 0 ? -16 : start + 1);
  }
}
