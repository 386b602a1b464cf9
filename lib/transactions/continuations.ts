import { executionAsyncId } from 'node:async_hooks';
import { promiseHooks } from 'node:v8';

/** A loop that leaves a promise pending in each round would otherwise keep all its rounds alive. */
const MOST_CALLERS = 256;

/** What is passed from code to the code that has awaited it. */
export interface Baton<Value> {
  /** What the running code has to pass on, if anything. */
  held(): Value | undefined;
  /** Gives it to the running code. */
  take(value: Value): void;
}

/** A promise and, if `await` or `then` has made it, the stretch of synchronous code that runs when its turn comes. */
class Step {
  /** How many of the continuations that this stretch has registered have not run yet. */
  waiting = 0;
  /** How many continuations wait for this promise. */
  awaiters = 0;
  depth = 0;
  isSettled = false;
  /** The stretch that has left a baton in this promise, by making or settling it. */
  giver: Step | undefined = undefined;
  baton: unknown = undefined;

  constructor(
    /** The stretch that made it. Once it runs, the nearest one above it that still waits for something. */
    public caller: Step | undefined,
    /** What it waits for, until it runs. */
    public awaited: Step | undefined,
  ) {}
}

/** Its constructor makes `this` the given object, so a subclass puts its private fields there. */
class Given {
  constructor(target: object) {
    return target;
  }
}

/** A private field is as fast as a property, and shows in no log and no comparison. */
class Noted extends Given {
  readonly #step: Step;

  constructor(promise: object, step: Step) {
    super(promise);
    this.#step = step;
  }

  static stepOf(promise: object): Step | undefined {
    return #step in promise ? promise.#step : undefined;
  }
}

/**
 * Passes a value from a callee back to its callers, which `AsyncLocalStorage` cannot. When code that holds the value
 * settles a promise, a continuation of that promise takes it if it was registered on the way to that code. A sibling
 * waits for something else, and another request that shares the promise has come another way.
 */
export class Continuations<Value> {
  /** False where the runtime has no promise hooks. */
  readonly areSeen: boolean;
  private running: Step | undefined = undefined;
  /** What runs outside of promises is a callback of the event loop, which no code has called. */
  private callback = { id: -1, step: new Step(undefined, undefined) };
  /** The last promise with awaiters that the running continuation has settled with a baton. */
  private passedTo: Step | undefined = undefined;
  private stopOthers: (() => void) | undefined;
  private stopBefore: (() => void) | undefined;
  private isPassing = false;

  constructor(private readonly baton: Baton<Value>) {
    try {
      const { init, settled, after } = this;
      this.stopOthers = promiseHooks.createHook({ init, settled, after }) as () => void;
      this.stopBefore = promiseHooks.onBefore(this.before) as () => void;
    } catch {
      // Bun has the names, and throws.
    }
    this.areSeen = Noted.stepOf(Promise.resolve()) !== undefined;
  }

  /** From now on some code may hold a baton. */
  beginPassing(): void {
    if (!this.areSeen || this.isPassing) return;
    this.isPassing = true;
    // Before Node 24, `take` works only after the hook of async_hooks, which moves to the end when somebody enables one.
    this.stopBefore!();
    this.stopBefore = promiseHooks.onBefore(this.before) as () => void;
  }

  endPassing(): void {
    this.isPassing = false;
  }

  close(): void {
    this.stopOthers?.();
    this.stopBefore?.();
  }

  private readonly init = (promise: object, parent: object | undefined): void => {
    const caller = this.running ?? this.runningCallback();
    const awaited = parent && (Noted.stepOf(parent) ?? olderPromise());
    const step = new Step(caller, awaited);
    new Noted(promise, step);
    if (awaited) {
      caller.waiting++;
      awaited.awaiters++;
      this.takeBack();
    } else if (this.isPassing) {
      // A timer may settle it, which has no callers.
      this.leaveBaton(step, caller);
    }
  };

  private readonly before = (promise: object): void => {
    const step = Noted.stepOf(promise);
    if (!step) return;
    const { awaited, caller } = step;
    if (awaited) stopWaiting(step);
    if (!awaited?.isSettled) {
      // The promise was resolved with a thenable, whose `then` is called now on behalf of those who wait.
      this.running = nearestWaiting(caller);
      return;
    }
    if (awaited.giver && leadsTo(caller, awaited.giver)) this.baton.take(awaited.baton as Value);
    linkToCallers(step);
    this.running = step;
  };

  private readonly after = (): void => {
    this.running = undefined;
    this.passedTo = undefined;
  };

  private readonly settled = (promise: object): void => {
    const step = Noted.stepOf(promise);
    if (!step) return;
    step.isSettled = true;
    // `await` wraps a plain value in a promise that looks like a continuation, and never runs.
    if (step.awaited) stopWaiting(step);
    const { running } = this;
    if (!this.isPassing || !running || !this.leaveBaton(step, running)) return;
    if (step === running || step.awaiters === 0) return;
    this.takeBack();
    this.passedTo = step;
  };

  private leaveBaton(step: Step, giver: Step): boolean {
    const value = this.baton.held();
    if (!value) return false;
    step.giver = giver;
    step.baton = value;
    return true;
  }

  /** Code that settles a promise and then awaits or returns has only given a signal, as to the next user of a mutex. */
  private takeBack(): void {
    if (!this.passedTo) return;
    this.passedTo.giver = undefined;
    this.passedTo = undefined;
  }

  private runningCallback(): Step {
    const id = executionAsyncId();
    if (id !== this.callback.id) this.callback = { id, step: new Step(undefined, undefined) };
    return this.callback.step;
  }
}

/** For a promise from before the hooks. */
function olderPromise(): Step {
  const step = new Step(undefined, undefined);
  step.isSettled = true;
  return step;
}

function stopWaiting(step: Step): void {
  step.awaited!.awaiters--;
  step.awaited = undefined;
  if (step.caller) step.caller.waiting--;
}

function nearestWaiting(step: Step | undefined): Step | undefined {
  while (step?.waiting === 0) step = step.caller;
  return step;
}

function linkToCallers(step: Step): void {
  step.caller = nearestWaiting(step.caller);
  step.depth = (step.caller?.depth ?? 0) + 1;
  if (step.depth % MOST_CALLERS !== 0) return;
  let oldest = step;
  for (let count = 0; count < MOST_CALLERS && oldest.caller; count++) oldest = oldest.caller;
  oldest.caller = undefined;
}

function leadsTo(caller: Step | undefined, callee: Step): boolean {
  for (let step: Step | undefined = callee; step; step = step.caller) if (step === caller) return true;
  return false;
}
