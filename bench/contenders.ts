import { EventEmitter } from 'node:events';
import { compileFunction } from 'node:vm';
import { type DynamicModule, type INestApplication, Module, type Type } from '@nestjs/common';
import { NestFactory } from '@nestjs/core';
import { CqrsModule, EventBus, EventsHandler } from '@nestjs/cqrs';
import { EventEmitter2, EventEmitterModule, OnEvent } from '@nestjs/event-emitter';
import {
  ApplicationEvent,
  ApplicationEventPublisher,
  EventsModule,
  NamedEvent,
  OnApplicationEvent,
} from 'nestjs-context-events';
import { AsyncSeriesHook, SyncHook } from 'tapable';
import { EventEmitter as Tseep } from 'tseep';

export type Kind = 'plain' | 'working' | 'async' | 'executor' | 'patterns';
export type BenchEvent = ApplicationEvent & { readonly name: string; readonly index: number };
type Handler = { calls: number; handle(event: BenchEvent): unknown };
type Publish = (event: BenchEvent) => unknown;

/** An event class and the classes that listen to it. */
export interface Topic {
  readonly event: BenchEvent;
  readonly handlers: Type<Handler>[];
}

interface Contender {
  readonly imports: (kind: Kind) => DynamicModule[];
  readonly decorate?: (handler: Type<Handler>, event: BenchEvent, async: boolean, heard: string) => void;
  readonly publisher: (app: INestApplication, topics: Topic[], kind: Kind) => Publish;
}

// Compiled one by one: closures of one function would share their type feedback, which real listeners do not.
function compile<T>(source: string): T {
  return (compileFunction(`return ${source}`, ['ApplicationEvent']) as (base: unknown) => T)(
    ApplicationEvent,
  );
}

// About what a listener that keeps a read model or writes an audit line does.
const WORK = `this.last = JSON.stringify({ type: event.name, at: event.timestamp, count: this.calls });`;

export function makeTopics(count: number, listeners: number, kind: Kind, from = 0): Topic[] {
  return Array.from({ length: count }, (_, offset) => {
    const index = from + offset;
    const name = kind === 'patterns' ? `area${index % 100}.thing${index}.changed` : `event${index}`;
    const event = compile<BenchEvent>(
      `new (class E${index} extends ApplicationEvent { name = '${name}'; index = ${index}; })({})`,
    );
    const method = `${kind === 'async' ? 'async' : ''} handle(event) { ${kind === 'working' ? WORK : ''} if (event) this.calls++; }`;
    const handler = (_: unknown, n: number): Type<Handler> =>
      compile(`class H${index}_${n} { calls = 0; ${method} }`);
    return { event, handlers: Array.from({ length: listeners }, handler) };
  });
}

/** With patterns, a name's first listener has it exactly, and its others in turn with * and with **. */
function heardBy(position: number, { name }: BenchEvent, kind: Kind): string {
  if (kind !== 'patterns' || position === 0) return name;
  const [area, thing] = name.split('.');
  return position % 2 === 1 ? `*.${thing}.*` : `${area}.${thing}.**`;
}

function onMethod(handler: Type<Handler>, decorator: MethodDecorator): void {
  const prototype = handler.prototype as object;
  decorator(prototype, 'handle', Object.getOwnPropertyDescriptor(prototype, 'handle')!);
}

function boundHandlers(app: INestApplication, { handlers }: Topic): Publish[] {
  return handlers.map((type) => app.get(type)).map((instance) => instance.handle.bind(instance));
}

function emitter(method: 'emit' | 'emitAsync'): Contender {
  return {
    imports: (kind) => [EventEmitterModule.forRoot({ maxListeners: 0, wildcard: kind === 'patterns' })],
    decorate: (handler, _event, async, heard) =>
      onMethod(handler, OnEvent(heard, async ? { async } : undefined)),
    publisher(app) {
      const events = app.get(EventEmitter2);
      return method === 'emit'
        ? (event) => events.emit(event.name, event)
        : (event) => events.emitAsync(event.name, event);
    },
  };
}

export const contenders = {
  ours: {
    imports: () => [EventsModule.forRoot()],
    decorate: (handler, event, async) =>
      onMethod(handler, OnApplicationEvent(event.constructor, { async }) as MethodDecorator),
    publisher(app) {
      const publisher = app.get(ApplicationEventPublisher);
      return (event) => publisher.publishEvent(event);
    },
  },
  'ours by name': {
    imports: () => [EventsModule.forRoot()],
    decorate: (handler, _event, async, heard) => onMethod(handler, OnApplicationEvent(heard, { async })),
    publisher(app) {
      const publisher = app.get(ApplicationEventPublisher);
      return (event) => publisher.publishEvent(new NamedEvent(event.name, event));
    },
  },
  emitAsync: emitter('emitAsync'),
  emit: emitter('emit'),
  cqrs: {
    imports: () => [CqrsModule.forRoot()],
    decorate: (handler, event) => void EventsHandler(event.constructor)(handler),
    publisher(app) {
      const bus = app.get(EventBus);
      return (event): unknown => bus.publish(event);
    },
  },
  'node:events': {
    imports: () => [],
    publisher(app, topics) {
      const events = new EventEmitter();
      for (const topic of topics)
        for (const handle of boundHandlers(app, topic)) events.on(topic.event.name, handle);
      return (event) => events.emit(event.name, event);
    },
  },
  tseep: {
    imports: () => [],
    publisher(app, topics) {
      const events = new Tseep();
      for (const topic of topics)
        for (const handle of boundHandlers(app, topic)) events.on(topic.event.name, handle as () => void);
      return (event) => events.emit(event.name, event);
    },
  },
  tapable: {
    imports: () => [],
    publisher(app, topics, kind) {
      if (kind === 'async') {
        const hooks = topics.map((topic) => {
          const hook = new AsyncSeriesHook<[BenchEvent]>(['event']);
          for (const handle of boundHandlers(app, topic))
            hook.tapPromise('listener', handle as () => Promise<void>);
          return hook;
        });
        return (event) => hooks[event.index]!.promise(event);
      }
      const hooks = topics.map((topic) => {
        const hook = new SyncHook<[BenchEvent]>(['event']);
        for (const handle of boundHandlers(app, topic)) hook.tap('listener', handle);
        return hook;
      });
      return (event) => hooks[event.index]!.call(event);
    },
  },
  floor: {
    imports: () => [],
    publisher(app, topics, kind) {
      const handlers = topics.map((topic) => boundHandlers(app, topic));
      if (kind === 'async') {
        return async (event) => {
          for (const handle of handlers[event.index]!) await handle(event);
        };
      }
      return (event) => {
        for (const handle of handlers[event.index]!) handle(event);
      };
    },
  },
} satisfies Record<string, Contender>;

export type ContenderName = keyof typeof contenders;

/** An app that is not initialised yet, with 100 providers to a module. */
export function createApp(contender: Contender, topics: Topic[], kind: Kind): Promise<INestApplication> {
  for (const { event, handlers } of topics) {
    for (const [position, handler] of handlers.entries())
      contender.decorate?.(handler, event, kind === 'executor', heardBy(position, event, kind));
  }
  const providers = topics.flatMap(({ handlers }) => handlers);
  const features = Array.from({ length: Math.ceil(providers.length / 100) }, (_, index) => {
    @Module({ providers: providers.slice(index * 100, (index + 1) * 100) })
    class Feature {}
    return Feature;
  });
  @Module({ imports: [...contender.imports(kind), ...features] })
  class Root {}
  return NestFactory.create(Root, { logger: ['error', 'warn'] });
}
