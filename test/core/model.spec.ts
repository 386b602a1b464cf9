import { expect, it } from '@jest/globals';
import fc from 'fast-check';
import { ApplicationEvent, SimpleApplicationEventMulticaster } from 'nestjs-context-events';
import { BUSY, inCompiledPlan } from '../support/app.js';

/** What the multicaster must do, with no cache, no index and no fast path. */
class Model {
  private listeners: any[] = [];

  constructor(private readonly options) {}

  on(types, handler, options) {
    const listener = { types, handler, ...options };
    this.listeners = [...this.listeners, listener];
    return () => (this.listeners = this.listeners.filter((other) => other !== listener));
  }

  async multicastEvent(event) {
    const matching = this.listeners.filter(({ types }) => types.some((type) => event instanceof type));
    for (const { handler, condition, id } of matching.sort((a, b) => a.order - b.order)) {
      try {
        if (condition && !condition(event)) continue;
        for (const reply of [(await handler(event)) ?? []].flat()) await this.multicastEvent(reply);
      } catch (error) {
        if (!this.options.errorHandler) throw error;
        await this.options.errorHandler(error, { event, listenerId: id });
      }
    }
  }
}

const CLASSES = 6;
const LISTENERS = 7;
const aClass = fc.nat(CLASSES - 1);
const maybe = (value) => fc.option(value, { nil: undefined, freq: 2 });

const scenarios = fc.record({
  // Each class extends an earlier one, or else is a new event or payload root.
  classes: fc.array(fc.record({ parent: aClass, payload: fc.boolean() }), {
    minLength: CLASSES,
    maxLength: CLASSES,
  }),
  handler: fc.constantFrom('none', 'plain', 'async', 'throwing'),
  listeners: fc.array(
    fc.record({
      on: fc.array(aClass, { minLength: 1, maxLength: 3 }),
      order: fc.integer({ min: -2, max: 2 }),
      registered: fc.boolean(),
      waits: fc.boolean(),
      minValue: maybe(fc.nat(3)),
      throwsOn: maybe(fc.nat(3)),
      publishes: maybe(aClass),
      returns: fc.array(aClass, { maxLength: 2 }),
      toggles: maybe(fc.nat(LISTENERS - 1)),
    }),
    { minLength: LISTENERS, maxLength: LISTENERS },
  ),
  steps: fc.array(fc.tuple(aClass, fc.nat(3)), { minLength: 1, maxLength: 5 }),
});

let compiledCalls = 0;

async function play(Multicaster, scenario, busy = false) {
  let warmingUp = false;
  const log: string[] = [];
  const classes: any[] = [];
  for (const { parent, payload } of scenario.classes) {
    classes.push(class extends (classes[parent] ?? (payload ? class {} : ApplicationEvent)) {});
  }
  const make = (index, value, depth) => Object.assign(new classes[index]({}), { index, value, depth });
  const handle = (error, { listenerId }) => {
    log.push(`handled ${error.message} of ${listenerId}`);
    if (scenario.handler === 'throwing') throw new Error(`handler(${error.message})`);
  };
  const errorHandler = {
    none: undefined,
    async: (error, context) => Promise.resolve().then(() => handle(error, context)),
  };
  const multicaster = new Multicaster({
    errorHandler: scenario.handler in errorHandler ? errorHandler[scenario.handler] : handle,
  });

  const removers = new Map();
  function toggle(number) {
    const spec = scenario.listeners[number];
    if (removers.has(number)) {
      removers.get(number)();
      removers.delete(number);
      return;
    }
    const listener = (event) => {
      if (warmingUp) return;
      if (busy && inCompiledPlan()) compiledCalls++;
      log.push(`L${number} E${event.index} ${event.value}`);
      if (spec.toggles !== undefined) toggle(spec.toggles);
      const next = (index) => make(index, event.value, event.depth + 1);
      const finish = () => {
        if (event.value === spec.throwsOn) throw new Error(`L${number}`);
        return event.depth < 2 && spec.returns.length > 0 ? spec.returns.map(next) : undefined;
      };
      if (event.depth < 2 && spec.publishes !== undefined)
        return multicaster.multicastEvent(next(spec.publishes)).then(finish);
      return spec.waits ? Promise.resolve().then(finish) : finish();
    };
    const condition = spec.minValue === undefined ? undefined : (event) => event.value >= spec.minValue;
    const options = { id: `L${number}`, order: spec.order, condition, publishResult: true };
    removers.set(
      number,
      multicaster.on(
        spec.on.map((index) => classes[index]),
        listener,
        options,
      ),
    );
  }
  scenario.listeners.forEach(({ registered }, number) => registered && toggle(number));
  for (const [index, value] of scenario.steps) {
    warmingUp = true;
    for (const event of busy ? classes.map((_, each) => make(each, 0, 0)) : []) {
      for (let count = 0; count < BUSY; count++) void multicaster.multicastEvent(event);
    }
    warmingUp = false;
    await multicaster
      .multicastEvent(make(index, value, 0))
      .catch((error) => log.push(`threw ${error.message}`));
    log.push('done');
  }
  return log;
}

it.each([1, 2, 3])('does what a plain model does, with seed %i', async (seed) => {
  let longest = 0;
  const property = fc.asyncProperty(scenarios, async (scenario) => {
    const expected = await play(Model, scenario);
    longest = Math.max(longest, expected.length);
    expect(await play(SimpleApplicationEventMulticaster, scenario)).toEqual(expected);
  });
  await fc.assert(property, { seed, numRuns: 400 });
  expect(longest).toBeGreaterThan(50);
});

it('does the same through compiled plans as through the loop', async () => {
  const property = fc.asyncProperty(scenarios, async (scenario) => {
    const expected = await play(SimpleApplicationEventMulticaster, scenario);
    expect(await play(SimpleApplicationEventMulticaster, scenario, true)).toEqual(expected);
  });
  await fc.assert(property, { seed: 5, numRuns: 60 });
  expect(compiledCalls).toBeGreaterThan(100);
});

it('delivers each event to each async listener once, whatever the pool', async () => {
  const pools = fc.record({ concurrency: fc.integer({ min: 1, max: 4 }), queueCapacity: fc.nat(4) });
  const property = fc.asyncProperty(
    pools,
    fc.array(fc.tuple(fc.nat(3), fc.boolean())),
    async (executor, events) => {
      const heard: number[] = [];
      const multicaster = new SimpleApplicationEventMulticaster({ executor, async: true });
      multicaster.on(Number, (index) => void heard.push(index));
      multicaster.on(Number, async (index) => {
        for (let turns = events[index][0]; turns > 0; turns--) await new Promise(setImmediate);
        heard.push(index);
      });
      for (const [index, [, awaited]] of events.entries()) {
        const delivery = multicaster.multicastEvent(index);
        if (awaited) await delivery;
      }
      await multicaster.whenIdle();
      expect(heard.sort((a, b) => a - b)).toEqual(events.flatMap((_, index) => [index, index]));
    },
  );
  await fc.assert(property, { seed: 4, numRuns: 200 });
});
