import type { EventForm } from '../events/event-type.js';
import type { Publication } from '../events/publication.js';
import type { Handler, Listener } from '../listeners/listener.js';
import type { ListenerRunner } from './listener-runner.js';

export interface Step {
  readonly listener: Listener;
  /** Set if the listener hears the event in another form than it was published in. */
  readonly form: EventForm | undefined;
  readonly onExecutor: boolean;
}

const USES_BEFORE_COMPILING = 256;
const MOST_STEPS_COMPILED = 200;
/** Of the uses of all loops. A thousand compiled plans that take turns are slower than the one loop that they replace. */
const LEAST_SHARE_COMPILED = 0.01;
let plansCompiled = 0;
let usesOfAllLoops = 0;

/** The listeners of one event class, or of some of its names, in delivery order, with all that can be decided ahead already decided. */
export class DeliveryPlan {
  /**
   * Calls the listeners from `publication.position` on, until one returns something or throws, and leaves the
   * position at that one. Returns `undefined` at the end of the plan.
   */
  // eslint-disable-next-line @typescript-eslint/unbound-method -- it is called on this plan
  run: (publication: Publication) => unknown = this.loop;
  /** Whether every step is a bare call of the user's code, which never sees the `Publication`. */
  readonly isPlain: boolean;
  private uses = 0;
  private countedSince = usesOfAllLoops;

  constructor(
    readonly steps: readonly Step[],
    /** Whether a listener of the user's is among them. */
    readonly isHeard: boolean,
    private readonly runner: ListenerRunner,
  ) {
    this.isPlain = steps.every(isPlain);
  }

  private loop(publication: Publication): unknown {
    const { event, callWrapper } = publication;
    if (publication.position === 0) this.countUse();
    for (; publication.position < this.steps.length; publication.position++) {
      const step = this.steps[publication.position]!;
      const { owner, key } = step.listener;
      let result;
      if (callWrapper || !isPlain(step)) result = this.invoke(step, publication);
      else if (key === undefined) result = (owner as Handler)(step.form ? publication.payload : event);
      else result = callMethod(owner, key, step.form ? publication.payload : event);
      if (result !== undefined) return result;
    }
    return undefined;
  }

  private invoke({ listener, form, onExecutor }: Step, publication: Publication): unknown {
    const event = form ? publication[form] : publication.event;
    return onExecutor
      ? this.runner.callOnExecutor(listener, event, publication)
      : listener.invoke(event, publication);
  }

  private countUse(): void {
    usesOfAllLoops++;
    this.uses++;
    if (this.uses !== USES_BEFORE_COMPILING || this.steps.length > MOST_STEPS_COMPILED) return;
    if (this.uses >= LEAST_SHARE_COMPILED * (usesOfAllLoops - this.countedSince)) return this.compile();
    this.uses = 0;
    this.countedSince = usesOfAllLoops;
  }

  /**
   * Unrolls `loop`, so that each listener has a call site of its own, which the engine can inline. Only numbers enter
   * the source: objects and method names are handed in as values.
   */
  private compile(): void {
    const constants = this.steps.map(
      (_, n) => `const { owner: target${n}, key: key${n} } = steps[${n}].listener;`,
    );
    const cases = this.steps.map((step, n) => {
      const method = step.listener.key === undefined ? '' : `[key${n}]`;
      const argument = step.form ? 'payload' : 'event';
      const call = isPlain(step)
        ? `target${n}${method}(${argument})`
        : `plan.invoke(steps[${n}], publication)`;
      return `case ${n}: publication.position = ${n}; result = ${call}; if (result !== undefined) return result;`;
    });
    const hasPayload = this.steps.some(({ form }) => form === 'payload');
    // Numbered, since the engine would let equal sources share their call sites.
    plansCompiled++;
    const source = `'use strict'; ${constants.join('\n')}
      return function compiledPlan${plansCompiled}(publication) {
        if (publication.callWrapper !== undefined) return plan.loop(publication);
        const event = publication.event;
        ${hasPayload ? 'const payload = publication.payload;' : ''}
        let result;
        switch (publication.position) { ${cases.join('\n')} }
      };`;
    try {
      // eslint-disable-next-line @typescript-eslint/no-implied-eval -- see above for what enters the source
      const build = new Function('plan', 'steps', source) as Handler;
      this.run = build(this, this.steps) as DeliveryPlan['run'];
    } catch {
      // Code generation is forbidden here, so the loop stays.
    }
  }
}

// `owner[key]` would go through a cache of the engine's that thousands of classes overrun, and then take five times as long.
function callMethod(owner: object, key: PropertyKey, argument: unknown): unknown {
  return (Reflect.get(owner, key) as Handler).call(owner, argument);
}

function isPlain({ listener, form, onExecutor }: Step): boolean {
  return listener.invoke === listener.plainInvoke && (!form || form === 'payload') && !onExecutor;
}
