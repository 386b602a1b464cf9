import { inspect } from 'node:util';
import { describe, expect, it, jest } from '@jest/globals';
import { Injectable } from '@nestjs/common';
import {
  ApplicationEvent,
  NamedEvent,
  OnApplicationEvent,
  PayloadApplicationEvent,
  SimpleApplicationEventMulticaster,
} from 'nestjs-context-events';
import { of } from 'rxjs';
import {
  boot,
  calls,
  errors,
  expectErrors,
  fail,
  inCompiledPlan,
  nameOf,
  Ping,
  Pong,
  turn,
  warnings,
} from '../support/app.js';

class Note {
  constructor(readonly text = 'hello') {}
}

describe('matching', () => {
  it('gives a listener for an abstract class its subclasses, and nothing else', async () => {
    abstract class UserEvent extends ApplicationEvent {}
    class Joined extends UserEvent {}
    class Left extends UserEvent {}
    const { multicaster, publish } = await boot();
    multicaster.on(UserEvent, (event) => calls.push(nameOf(event)));
    multicaster.on(Left, () => calls.push('only Left'));
    for (const event of [new Joined({}), new Ping(), new Left({})]) await publish(event);
    expect(calls).toEqual(['Joined', 'Left', 'only Left']);
  });

  it('matches by class identity, not by name or by a constructor field', async () => {
    const { multicaster, publish } = await boot();
    multicaster.on(Note, () => calls.push('heard'));
    await publish(new (class Note {})());
    await publish({ constructor: Note });
    expect(calls).toEqual([]);
  });

  it('gives a payload bare to its class and wrapped, once, to listeners for ApplicationEvent', async () => {
    const { multicaster, publish, context } = await boot();
    for (const type of [Note, Object, PayloadApplicationEvent, ApplicationEvent]) {
      multicaster.on(type, (event) => void calls.push(event));
    }
    const note = new Note();
    await publish(note);
    const [bare, anything, wrapped, again] = calls as any[];
    expect(bare).toBe(note);
    expect(anything).toBe(note);
    expect(wrapped.payload).toBe(note);
    expect(wrapped.source).toBe(context);
    expect(again).toBe(wrapped);
  });

  it('unwraps a PayloadApplicationEvent that the publisher made', async () => {
    class Tagged extends PayloadApplicationEvent {}
    const { multicaster, publish } = await boot();
    multicaster.on(Note, (note) => calls.push(note.text));
    multicaster.on(String, (text) => calls.push(text));
    multicaster.on(Tagged, (event) => calls.push(nameOf(event)));
    await publish(new Tagged({}, new Note()));
    await publish(new Tagged({}, 'text'));
    await publish(new Tagged({}, null));
    await publish('plain');
    expect(calls).toEqual(['hello', 'Tagged', 'text', 'Tagged', 'Tagged', 'plain']);
  });

  it('delivers falsy primitives, arrays and objects with no prototype', async () => {
    const { multicaster, publish } = await boot();
    multicaster.on([String, Number, Boolean], (value) => calls.push(['primitive', value]));
    multicaster.on(Object, (value) => calls.push(value));
    const bare = Object.create(null);
    for (const event of ['', 0, false, [1], bare]) await publish(event);
    expect(calls).toEqual([
      ['primitive', ''],
      '',
      ['primitive', 0],
      0,
      ['primitive', false],
      false,
      [1],
      bare,
    ]);
  });

  it('calls once per decorator, however many of its types match, and with one argument', async () => {
    @Injectable()
    class Audit {
      @OnApplicationEvent([Ping, ApplicationEvent, Object], { condition: (event) => event instanceof Ping })
      @OnApplicationEvent(Ping)
      record(...args: unknown[]) {
        calls.push(args.length);
      }
    }
    await (await boot({ providers: [Audit] })).publish(new Ping());
    expect(calls).toEqual([1, 1]);
  });
});

describe('publishEvent', () => {
  it('has run the listeners that return no promise when it returns, replies included', async () => {
    const { multicaster, publish } = await boot();
    multicaster.on(Ping, () => new Pong());
    multicaster.on(Pong, () => calls.push('reply'));
    multicaster.on(Ping, () => calls.push('next'));
    const delivery = publish(new Ping());
    expect(calls).toEqual(['reply', 'next']);
    expect(publish(new Pong())).toBe(delivery);
  });

  it('starts an async function only when the one before has finished', async () => {
    const { multicaster, publish } = await boot();
    for (const name of ['a', 'b']) {
      multicaster.on(Ping, async () => {
        calls.push(`${name} starts`);
        await turn();
        calls.push(`${name} ends`);
      });
    }
    await publish(new Ping());
    expect(calls).toEqual(['a starts', 'a ends', 'b starts', 'b ends']);
  });

  it.each([
    [null, /Cannot publish null/],
    [undefined, /Cannot publish undefined/],
    [Ping, /Cannot publish the class Ping. Publish an instance/],
  ])('rejects %p and does not throw', async (event, message) => {
    await expect((await boot()).publish(event)).rejects.toThrow(message);
  });

  it('rejects an unknown option, and any event after the app has closed', async () => {
    const { app, publisher } = await boot();
    await expect(publisher.publishEvent(new Ping(), { id: 1 } as any)).rejects.toThrow(/unknown option "id"/);
    await app.close();
    await expect(publisher.publishEvent(new Ping())).rejects.toThrow(/Ping: the app has closed/);
    publisher.publishAndForget(new Ping());
    await turn();
    expect(errors).toEqual([expect.stringMatching(/the app has closed/)]);
  });

  it('warns once of a plain object or a string that no listener hears', async () => {
    const { publish } = await boot();
    for (const event of [{ ...new Ping(), id: 2 }, { secret: 1 }, 'secret', 'again', new Note()])
      await publish(event);
    expect(warnings).toEqual([
      expect.stringMatching(/A plain object .* matched by class/),
      expect.stringMatching(/A string .* matched by class/),
    ]);
    expect(warnings.join()).not.toContain('secret');
  });

  it('does not warn of what only the child or only the parent hears', async () => {
    const parent = await boot();
    const child = await boot({ options: { parent: parent.context } });
    child.multicaster.on(String, (text) => calls.push(text));
    await child.publish('for the child');
    child.multicaster.removeAllListeners();
    parent.multicaster.on(String, (text) => calls.push(text));
    await child.publish('for the parent');
    expect([calls, warnings]).toEqual([['for the child', 'for the parent'], []]);
  });

  it('says that events are classes when it is given a name and a payload', async () => {
    const { publisher } = await boot();
    await expect(publisher.publishEvent('order.placed', { id: 1 } as any)).rejects.toThrow(
      /publishEvent\(new NamedEvent\(/,
    );
  });

  it('checks idempotencyKey and transaction, and hands them to the multicaster and to the parent', async () => {
    const parent = await boot();
    const { publisher, multicaster } = await boot({ options: { parent: parent.context } });
    const spies = [multicaster, parent.multicaster].map((each) => jest.spyOn(each, 'multicastEvent'));
    await expect(publisher.publishEvent(new Ping(), { idempotencyKey: '' })).rejects.toThrow(
      /"idempotencyKey" must be a string/,
    );
    await expect(publisher.publishEvent(new Ping(), { transaction: false })).rejects.toThrow(
      /"transaction" must be the handle/,
    );
    const options = { idempotencyKey: 'hook-1', transaction: {} };
    await publisher.publishEvent(new Ping(), options);
    for (const spy of spies)
      expect(spy.mock.calls).toEqual([[expect.any(Ping), expect.objectContaining(options)]]);
    await expect(multicaster.multicastEvent(new Ping(), { idempotencyKey: '' })).rejects.toThrow(
      /"idempotencyKey"/,
    );
  });

  it('refuses a promise and an array of events each time, also beside a listener for everything', async () => {
    const { publish, multicaster } = await boot();
    multicaster.on(Object, (event) => void calls.push(event));
    await publish([1, 2]);
    for (const send of [publish, (event) => multicaster.multicastEvent(event)]) {
      await expect(send(Promise.resolve(new Ping()))).rejects.toThrow(/a promise.* Await it first/);
      await expect(send([new Ping()])).rejects.toThrow(/an array of events.* Publish each/);
      await expect(send([new NamedEvent('a')])).rejects.toThrow(/an array of events.* Publish each/);
    }
    expect([calls, warnings]).toEqual([[[1, 2]], []]);
  });

  it('brings an array of events to a listener for Array if the publisher wraps it', async () => {
    const { publish, multicaster } = await boot();
    multicaster.on(Array, (list) => void calls.push(list));
    const batch = [new Ping(), new Ping()];
    await publish(new PayloadApplicationEvent({}, batch));
    expect(calls).toEqual([batch]);
  });

  it('warns once of an array of events that have no base class', async () => {
    class Placed {}
    const { publish, multicaster } = await boot();
    multicaster.on(Placed, () => {});
    await publish([new Placed(), new Placed()]);
    multicaster.on(Ping, () => {});
    await publish([new Placed()]);
    expect(warnings).toEqual([expect.stringMatching(/An array was published .* Publish each/)]);
  });

  it('does not warn of an array that a listener hears', async () => {
    const { publish, multicaster } = await boot();
    multicaster.on(Array, (list) => void calls.push(list));
    await publish([1, 2]);
    expect([calls, warnings]).toEqual([[[1, 2]], []]);
  });

  it('keeps the source out of JSON and logs, and demands one', () => {
    const event = new Ping(1, { secret: 'hidden' });
    expect(JSON.parse(JSON.stringify(event))).toEqual({ value: 1, timestamp: event.timestamp });
    expect(inspect(event, { depth: null, showHidden: false })).not.toContain('hidden');
    expect(event.source).toEqual({ secret: 'hidden' });
    expect(() => new Ping(1, null as any)).toThrow(/Ping needs a source/);
  });
});

describe('returned values', () => {
  it.each([
    [undefined, new Pong(), ['Pong']],
    [undefined, new Note(), []],
    [undefined, [new Pong(), null, new Note(), [new Pong()], new Pong()], ['Pong', 'Pong']],
    [undefined, Promise.resolve(new Pong()), ['Pong']],
    [undefined, of(new Pong(), new Note(), new Pong()), ['Pong', 'Pong']],
    [true, [new Note(), undefined, 0, [1]], ['Note', 'Number', 'Array']],
    [true, null, []],
    [false, new Pong(), []],
  ])('with publishResult %p, %p publishes %p', async (publishResult, result, expected) => {
    const { multicaster, publish } = await boot();
    multicaster.on(Ping, () => result, { publishResult });
    multicaster.on([Pong, Note, Number, Array], async (event) => void calls.push(nameOf(event)));
    multicaster.on(Ping, () => void calls.push('next'));
    await publish(new Ping());
    expect(calls).toEqual([...expected, 'next']);
  });
});

describe('errors', () => {
  it('shows the publisher in the stack of an error thrown after an await', async () => {
    const { multicaster, publisher } = await boot();
    multicaster.on(Ping, turn);
    multicaster.on(Ping, async () => {
      await turn();
      throw new Error('late');
    });
    async function placeOrder() {
      await publisher.publishEvent(new Ping());
    }
    expect(await placeOrder().catch((error) => error.stack)).toMatch(/placeOrder/);
  });

  it('names the listeners that a failure of publishAndForget skips, and the cure', async () => {
    const { multicaster, publisher } = await boot();
    multicaster.on(Ping, () => fail('broken'), { id: 'first' });
    multicaster.on(Ping, () => calls.push('second'), { id: 'second' });
    publisher.publishAndForget(new Ping());
    await turn();
    expect(calls).toEqual([]);
    expect(errors).toEqual([
      expect.stringMatching(/first failed on Ping: broken.*Skipped.*: second\..*isolated: true/),
    ]);
  });

  it('awaits an isolated listener in line, logs its error and goes on', async () => {
    const { multicaster, publish } = await boot({ options: { async: true } });
    multicaster.on(Ping, () => turn().then(() => fail('broken')), { id: 'audit', isolated: true });
    multicaster.on(Ping, () => calls.push(errors.length), { async: false });
    await publish(new Ping());
    expect([calls, errors]).toEqual([[1], [expect.stringContaining('audit failed on Ping: broken')]]);
    expect(() => multicaster.on(Ping, () => {}, { isolated: true, async: true })).toThrow(
      /Remove "isolated"/,
    );
  });

  it('goes on past an isolated listener even if the error handler rethrows', async () => {
    expectErrors(/broken/);
    const errorHandler = jest.fn((error) => fail(error));
    const { multicaster, publish } = await boot({ options: { errorHandler } });
    multicaster.on(Ping, () => fail('broken'), { isolated: true });
    multicaster.on(Ping, () => calls.push('later'));
    await publish(new Ping());
    expect([calls, errorHandler.mock.calls.length]).toEqual([['later'], 1]);
  });

  it.each([new Error('broken'), 42])(
    'calls a rethrowing handler once for %p behind a subclass that drops the options',
    async (thrown) => {
      class Dropping extends SimpleApplicationEventMulticaster {
        override multicastEvent(event) {
          return super.multicastEvent(event);
        }
      }
      const errorHandler = jest.fn((error) => fail(error));
      const { multicaster, publisher } = await boot({
        options: { errorHandler, multicaster: new Dropping() },
      });
      multicaster.on(Ping, () => fail(thrown), { id: 'first' });
      publisher.publishAndForget(new Ping());
      await turn();
      expect(errorHandler).toHaveBeenCalledTimes(1);
      expect(errors).toEqual([expect.stringContaining('first failed on Ping')]);
    },
  );

  it('stops the delivery and rejects with the same object', async () => {
    const { multicaster, publish } = await boot();
    const error = { not: 'an Error' };
    multicaster.on(Ping, () => fail(error));
    multicaster.on(Pong, async () => fail(error));
    multicaster.on([Ping, Pong], () => calls.push('later'));
    await expect(publish(new Ping())).rejects.toBe(error);
    await expect(publish(new Pong())).rejects.toBe(error);
    expect(calls).toEqual([]);
  });

  it('awaits the error handler and goes on, also when a condition throws', async () => {
    const errorHandler = async (error, { event, listenerId }) => {
      await turn();
      calls.push([error.message, nameOf(event), listenerId]);
    };
    const { multicaster, publish } = await boot({ options: { errorHandler } });
    multicaster.on(Ping, () => fail('body'), { id: 'a' });
    multicaster.on(Ping, () => {}, { id: 'b', condition: () => fail('condition') });
    multicaster.on(Ping, () => calls.push('later'));
    await publish(new Ping());
    expect(calls).toEqual([['body', 'Ping', 'a'], ['condition', 'Ping', 'b'], 'later']);
  });

  it.each([() => fail('handler'), async () => fail('handler')])(
    'puts the error of the handler in the place of the first, and calls it once',
    async (handle) => {
      const errorHandler = jest.fn(handle);
      const { multicaster, publish, publisher } = await boot({ options: { errorHandler } });
      multicaster.on(Ping, () => fail('listener'), { id: 'first' });
      multicaster.on(Ping, () => calls.push('later'));
      await expect(publish(new Ping())).rejects.toThrow('handler');
      publisher.publishAndForget(new Ping());
      await turn();
      expect(errorHandler).toHaveBeenCalledTimes(2);
      expect(calls).toEqual([]);
      expect(errors).toEqual([expect.stringMatching(/first failed on Ping: handler/)]);
    },
  );

  it('logs a failure of publishAndForget with stack, id and class, on one line and without the payload', async () => {
    const { multicaster, publisher } = await boot();
    multicaster.on(Note, async () => fail('broken'), { id: 'two\nlines' });
    multicaster.on(Ping, (event) => fail(event));
    publisher.publishAndForget(new Note('secret'));
    publisher.publishAndForget(new Ping(424242));
    await turn();
    expect(errors).toHaveLength(2);
    expect(errors.join()).toMatch(/two\\u000alines failed on Note: broken\nError: broken\n\s+at /);
    expect(errors.join()).not.toMatch(/secret|424242/);
  });
});

describe('a busy class', () => {
  async function busy(providers: any[], prepare = (_multicaster) => {}) {
    const parts = await boot({ providers });
    prepare(parts.multicaster);
    for (let count = 0; count < 1001; count++) await parts.publish(new Ping());
    return parts;
  }

  it('gives the very next event to a method that is replaced', async () => {
    class Stock {
      @OnApplicationEvent(Ping) reserve() {}
    }
    const { app, publish } = await busy([Stock]);
    jest.spyOn(app.get(Stock), 'reserve').mockImplementation(() => void calls.push(inCompiledPlan()));
    await publish(new Ping());
    expect(calls).toEqual([true]);
  });

  it('keeps any method name and id as data', async () => {
    const name = '"]; throw new Error(`${1}`); //\n';
    class Odd {
      @OnApplicationEvent(Ping, { id: name }) [name]({ value }: Ping) {
        if (value) calls.push(inCompiledPlan());
      }
    }
    await (await busy([Odd])).publish(new Ping(1));
    expect(calls).toEqual([true]);
  });

  it('stays on the loop if its plan is huge', async () => {
    const { publish } = await busy([], (multicaster) => {
      for (let count = 0; count < 201; count++)
        multicaster.on(Ping, ({ value }) => (value ? void calls.push(inCompiledPlan()) : undefined));
    });
    await publish(new Ping(1));
    expect(calls).toEqual(Array(201).fill(false));
  });

  it.each([
    [
      'at once',
      () => {
        throw new Error('broken');
      },
    ],
    ['after an await', async () => fail(await Promise.resolve('broken'))],
  ])('has the publisher in the stack of an error thrown %s', async (_, breaks) => {
    const { publisher } = await busy([], (multicaster) =>
      multicaster.on(Ping, ({ value }) => (value ? breaks() : undefined)),
    );
    async function placeOrder() {
      await publisher.publishEvent(new Ping(1));
    }
    expect(await placeOrder().catch((error) => error.stack)).toMatch(/placeOrder/);
  });
});

describe('a multicaster with no app', () => {
  it('delivers, and publishes replies to itself', async () => {
    const multicaster = new SimpleApplicationEventMulticaster();
    multicaster.on(Ping, () => new Pong());
    multicaster.on(Pong, (event) => calls.push(nameOf(event)), { async: true });
    await multicaster.multicastEvent(new Ping());
    await multicaster.whenIdle();
    expect(calls).toEqual(['Pong']);
  });

  it('checks its options', () => {
    expect(() => new SimpleApplicationEventMulticaster({ maxDepth: 0 })).toThrow(
      /"maxDepth" must be a whole/,
    );
  });
});
