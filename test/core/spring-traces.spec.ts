import { readFileSync } from 'node:fs';
import { expect, it } from '@jest/globals';
import { ApplicationEvent, EventTransactions, OnApplicationEvent } from 'nestjs-context-events';
import { boot, BUSY, calls, expectErrors, nameOf } from '../support/app.js';

// Generated set-ups, each with the calls that Spring Framework 4.3.30 made for it.
const setups: any[] = JSON.parse(
  readFileSync(new URL('../fixtures/spring-traces.json', import.meta.url), 'utf8'),
);

let warmingUp = false;

function eventClasses(events) {
  const classes = {};
  for (const { name, payload, extends: parent } of events) {
    const Base = classes[parent] ?? (payload ? class {} : ApplicationEvent);
    classes[name] = { [name]: class extends Base {} }[name];
  }
  return classes;
}

function provider(spec, classes, make, publish) {
  const key = spec.style === 'class' ? 'onApplicationEvent' : 'handle';
  class Listener {
    [key](event) {
      return warmingUp ? undefined : this.hear(event);
    }

    async hear(event) {
      calls.push(`${spec.id} ${nameOf(event)}`);
      if (spec.publishes) await publish(make(spec.publishes, event.value));
      if (event.value === spec.throwsOn) throw new Error(spec.id);
      if (Array.isArray(spec.returns)) return spec.returns.map((name) => make(name, event.value));
      return spec.returns && make(spec.returns, event.value);
    }
  }
  const decorate: any = OnApplicationEvent(
    spec.on.map((name) => classes[name]),
    {
      order: spec.order,
      publishResult: true,
      phase: spec.phase,
      fallbackExecution: spec.fallbackExecution,
      condition: spec.minValue === undefined ? undefined : (event: any) => event.value >= spec.minValue,
    },
  );
  if (spec.style === 'class') decorate(Listener);
  else decorate(Listener.prototype, key, Object.getOwnPropertyDescriptor(Listener.prototype, key));
  return Listener;
}

async function transaction(work) {
  try {
    await work();
    calls.push('COMMIT');
  } catch (error) {
    calls.push('ROLLBACK');
    throw error;
  }
}

it.each(setups.flatMap((setup) => ['the loop', 'compiled plans'].map((way) => [setup.name, way, setup])))(
  'makes the calls that Spring made in %s, through %s',
  async (_, way, setup) => {
    // What a listener throws after the transaction has ended reaches no publisher.
    for (const { id, phase } of setup.listeners)
      if (phase) expectErrors(new RegExp(`failed on \\w+: ${id}\\n`));
    const classes = eventClasses(setup.events);
    const make = (name, value) => Object.assign(new classes[name]({}), { value });
    async function start(inParent, options) {
      const providers = setup.listeners
        .filter((spec) => Boolean(spec.inParent) === inParent)
        .map((spec) => provider(spec, classes, make, (event) => started.publish(event)));
      const started = await boot({ providers, options });
      return started;
    }
    const parent = setup.parent ? (await start(true, {})).context : undefined;
    const errorHandler = setup.errorHandler
      ? (error) => void calls.push(`handled ${error.message}`)
      : undefined;
    const { app, publish } = await start(false, { parent, errorHandler });

    warmingUp = true;
    for (const name of way === 'the loop' ? [] : Object.keys(classes)) {
      const event = make(name, 0);
      for (let count = 0; count < BUSY; count++) void publish(event);
    }
    warmingUp = false;

    for (const step of setup.steps) {
      const work = async () => {
        await publish(make(step.publish, step.value));
        if (step.transaction === 'rollback') throw new Error('work');
      };
      await (step.transaction ? app.get(EventTransactions).run(transaction, work) : work()).catch((error) =>
        calls.push(`threw ${error.message}`),
      );
      expect(calls.splice(0)).toEqual(step.calls);
    }
  },
);
