import type { CanActivate, ModuleMetadata, Type } from '@nestjs/common';
import {
  aBoolean,
  aFunction,
  anArrayOf,
  anObjectWith,
  checkOptions,
  isClass,
  type Rules,
} from '../support/check-options.js';

// Written as a method, so that a user's function may name the request type of its platform.
type RequestTest = { test(request: unknown): boolean | Promise<boolean> }['test'];

/** The options of `EventsDashboardModule.forRoot`. */
export interface EventsDashboardOptions {
  /** Under the app's global prefix, like any controller. The default is `events`. */
  readonly path?: string;
  /** They cover every route. Start-up fails without one, unless `unguarded` is `true`. */
  readonly guards?: readonly (Type<CanActivate> | CanActivate)[];
  /** The modules that export what the guards inject. */
  readonly imports?: ModuleMetadata['imports'];
  /** Says that something else keeps strangers out, such as a global guard or a private network. */
  readonly unguarded?: boolean;
  /** No action is offered, and none is accepted. A function is asked for each request, after the guards. */
  readonly readOnly?: boolean | RequestTest;
  /** Returns what to show of a delivery's event, progress or result. Without it, only the names and types of fields are shown. */
  redact?(this: void, value: unknown, part: 'event' | 'progress' | 'result'): unknown;
}

export const ERROR_PREFIX = 'EventsDashboardModule';
export const DEFAULT_PATH = 'events';

const rules: Rules<EventsDashboardOptions> = {
  path: { expected: 'a string', test: (value) => typeof value === 'string' },
  guards: anArrayOf({
    expected: 'a guard: a class, or an object with canActivate()',
    test: (value) => isClass(value) || anObjectWith('canActivate').test(value),
  }),
  imports: { expected: 'an array', test: Array.isArray },
  unguarded: aBoolean,
  readOnly: {
    expected: 'true, false or a function',
    test: (value) => aBoolean.test(value) || aFunction.test(value),
  },
  redact: aFunction,
};

export function checkDashboardOptions(options: EventsDashboardOptions = {}): void {
  checkOptions(ERROR_PREFIX, options, rules);
  if (!options.guards?.length && !options.unguarded) {
    throw new TypeError(
      `${ERROR_PREFIX}: with no guard, anybody could read errors and delete events. ` +
        'Pass { guards: [AdminGuard] }, or { unguarded: true } if something else keeps strangers out.',
    );
  }
}
