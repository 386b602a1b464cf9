import { afterEach } from '@jest/globals';
import type { INestApplicationContext, LoggerService, ModuleMetadata } from '@nestjs/common';
import { Test, type TestingModuleBuilder } from '@nestjs/testing';
import {
  ApplicationContext,
  ApplicationEvent,
  ApplicationEventMulticaster,
  ApplicationEventPublisher,
  EventsModule,
  type EventsModuleOptions,
} from 'nestjs-context-events';

export class Ping extends ApplicationEvent {
  constructor(
    readonly value = 0,
    source: object = {},
  ) {
    super(source);
  }
}

export class Pong extends ApplicationEvent {
  constructor(readonly value = 0) {
    super({});
  }
}

/** What the listeners of the current test have recorded. */
export const calls: unknown[] = [];
export const warnings: string[] = [];
const logged: string[] = [];
const looked = new Set<string>();
const expected: RegExp[] = [];

/** An error that the product logs fails the test, unless the test looks at it here or names it in `expectErrors`. */
export const errors = new Proxy(logged, {
  get(target, key, receiver) {
    const value = Reflect.get(target, key, receiver);
    if (typeof value === 'string') looked.add(firstLineOf(value));
    return value;
  },
});

/** For errors that come with what the test does, and are not its subject. */
export function expectErrors(pattern: RegExp): void {
  expected.push(pattern);
}

const firstLineOf = (error: string) => error.split('\n')[0];

export const logger: LoggerService = {
  log() {},
  warn: (message) => warnings.push(String(message)),
  error: (...parts) => logged.push(parts.join('\n')),
};

const open: INestApplicationContext[] = [];

afterEach(async () => {
  // A second close runs the app's shutdown hooks again, whose events are then refused.
  const before = logged.length;
  // Nest 11 rejects the close of a context whose start-up failed.
  for (const app of open.splice(0).reverse()) await app.close().catch(() => {});
  logged.push(...logged.splice(before).filter((error) => !error.includes('the app has closed. Publish')));
  const unexpected = logged.filter(
    (error) => !looked.has(firstLineOf(error)) && !expected.some((it) => it.test(error)),
  );
  calls.length = warnings.length = logged.length = expected.length = 0;
  looked.clear();
  if (unexpected.length > 0)
    throw new Error(`The product logged what the test did not expect:\n${unexpected.slice(0, 3).join('\n')}`);
});

export function closeLater<App extends INestApplicationContext>(app: App): App {
  open.push(app);
  return app;
}

export interface Setup extends ModuleMetadata {
  options?: EventsModuleOptions;
  override?: (builder: TestingModuleBuilder) => TestingModuleBuilder;
}

export function partsOf<App extends INestApplicationContext>(app: App) {
  const publisher = app.get(ApplicationEventPublisher);
  return {
    app,
    publisher,
    publish: (event: unknown) => publisher.publishEvent(event),
    multicaster: app.get(ApplicationEventMulticaster),
    context: app.get(ApplicationContext),
  };
}

export async function compile({
  options,
  override = (builder) => builder,
  imports = [],
  ...rest
}: Setup = {}) {
  const builder = Test.createTestingModule({ ...rest, imports: [EventsModule.forRoot(options), ...imports] });
  return partsOf(closeLater(await override(builder).setLogger(logger).compile()));
}

export async function boot(setup?: Setup) {
  const parts = await compile(setup);
  await parts.app.init();
  return parts;
}

/** A promise that the test resolves. */
export function gate<T = void>() {
  let open!: (value: T) => void;
  const passed = new Promise<T>((resolve) => (open = resolve));
  return { open, passed };
}

/** Enough events of one class for its plan to be compiled. */
export const BUSY = 300;
export const inCompiledPlan = () => new Error().stack!.includes('compiledPlan');

export const nameOf = (value: any): string => value.constructor.name;
export const turn = () => new Promise((resolve) => setImmediate(resolve));

export function fail(error: unknown): never {
  throw typeof error === 'string' ? new Error(error) : error;
}
