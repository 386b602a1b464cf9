import { classNameOf } from './log.js';

export interface Rule {
  /** Completes "must be ...". */
  readonly expected: string;
  readonly test: (value: unknown) => boolean;
}

export type Rules<Options> = Readonly<Record<keyof Options, Rule>>;

export const aBoolean: Rule = { expected: 'true or false', test: (value) => typeof value === 'boolean' };
export const aFunction: Rule = { expected: 'a function', test: (value) => typeof value === 'function' };
export const anObject: Rule = { expected: 'an object', test: isObject };
export const aClass: Rule = { expected: 'a class', test: isClass };

export const aNumber: Rule = {
  expected: 'a number',
  test: (value) => typeof value === 'number' && !Number.isNaN(value),
};

export const aName: Rule = {
  expected: 'a string that is not empty',
  test: (value) => typeof value === 'string' && value !== '',
};

export function aWholeNumber(min: number, max = 2 ** 31 - 1): Rule {
  return {
    expected: `a whole number from ${min} to ${max}`,
    test: (value) => Number.isInteger(value) && (value as number) >= min && (value as number) <= max,
  };
}

export function anObjectWith(...methods: string[]): Rule {
  return {
    expected: `an object with ${methods.map((name) => `${name}()`).join(', ')}`,
    test: (value) =>
      isObject(value) && methods.every((name) => typeof Reflect.get(value, name) === 'function'),
  };
}

export function anArrayOf(item: Rule): Rule {
  return {
    expected: `an array in which each item is ${item.expected}`,
    test: (value) => Array.isArray(value) && Array.from(value).every(item.test),
  };
}

export function isObject(value: unknown): value is object {
  return typeof value === 'object' && value !== null;
}

// Not by comparing with `Object.prototype`, since under Jest each test file has one of its own.
export function isPlainObject(value: unknown): boolean {
  if (!isObject(value)) return false;
  const prototype = Object.getPrototypeOf(value) as object | null;
  return prototype === null || Object.getPrototypeOf(prototype) === null;
}

export function isClass(value: unknown): boolean {
  return typeof value === 'function' && value.prototype !== undefined;
}

/** Throws for an unknown option or a bad value. `undefined` counts as not given. */
export function checkOptions(place: string, options: unknown, rules: Readonly<Record<string, Rule>>): void {
  if (!isObject(options) || Array.isArray(options)) {
    throw new TypeError(`${place}: the options must be an object, but are ${show(options)}.`);
  }
  for (const name of Object.keys(options)) {
    const value: unknown = Reflect.get(options, name);
    const rule = Object.hasOwn(rules, name) ? rules[name] : undefined;
    if (!rule) {
      throw new TypeError(
        `${place}: unknown option "${name}". Use one of: ${Object.keys(rules).join(', ')}.`,
      );
    }
    if (value !== undefined) checkValue(place, name, value, rule);
  }
}

export function checkValue(place: string, name: string, value: unknown, rule: Rule): void {
  if (!rule.test(value)) {
    throw new TypeError(`${place}: "${name}" must be ${rule.expected}, but is ${show(value)}.`);
  }
}

/** The options that were given, ready to be spread over defaults. */
export function withoutUndefined<T extends object>(options: T): T {
  return Object.fromEntries(Object.entries(options).filter(([, value]) => value !== undefined)) as T;
}

function show(value: unknown): string {
  if (typeof value === 'string') return JSON.stringify(value);
  if (typeof value === 'function') return `the ${isClass(value) ? 'class' : 'function'} ${value.name}`.trim();
  return isObject(value) ? `an instance of ${classNameOf(value)}` : String(value);
}
