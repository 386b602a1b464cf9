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
export const errors: string[] = [];

export const logger: LoggerService = {
  log() {},
  warn: (message) => warnings.push(String(message)),
  error: (...parts) => errors.push(parts.join('\n')),
};

const open: INestApplicationContext[] = [];

afterEach(async () => {
  // Nest 11 rejects the close of a context whose start-up failed.
  for (const app of open.splice(0).reverse()) await app.close().catch(() => {});
  calls.length = warnings.length = errors.length = 0;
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
