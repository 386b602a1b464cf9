import { types as is } from 'node:util';
import { chainOf, classOf } from '../support/reflection.js';
import { kindOf } from './body-format.js';
import type { Fields } from './stored-class.js';

const BUILT_IN_ERRORS = [
  Error,
  AggregateError,
  EvalError,
  RangeError,
  ReferenceError,
  SyntaxError,
  TypeError,
  URIError,
];
const prototypes = new Map<unknown, object>(BUILT_IN_ERRORS.map((type) => [type.name, type.prototype]));

export function isError(value: object): value is Error {
  return value instanceof Error || is.isNativeError(value) || kindOf(value) === 'DOMException';
}

/** The name of the nearest built-in class. By name, because the error may come from another realm. */
export function builtInNameOf(error: Error): string {
  const names = chainOf(error).map((link) => classOf([link])?.name);
  return names.find((name) => prototypes.has(name)) ?? 'Error';
}

export function builtInPrototypeNamed(name: unknown): object | undefined {
  return prototypes.get(name);
}

/** What an error has besides its enumerable fields: name, message, stack, cause and the like, but no method. */
export function detailsOf(error: Error): Fields {
  const keys = new Set(['name', 'message', ...Object.getOwnPropertyNames(error)]);
  const details = [...keys]
    .filter((key) => !Object.prototype.propertyIsEnumerable.call(error, key))
    .map((key): [string, unknown] => [key, Reflect.get(error, key)]);
  return Object.fromEntries(details.filter(([, value]) => typeof value !== 'function'));
}

/** A real error with no field, made without its class's constructor. */
export function blankError(prototype: object): object {
  const error = new Error();
  delete error.stack;
  return Object.setPrototypeOf(error, prototype) as object;
}
