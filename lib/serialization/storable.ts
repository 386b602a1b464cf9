// Each function says why an object would not come back as it is, or returns undefined.

import { inspect } from 'node:util';
import { prototypeOf } from '../events/event-type.js';
import { classNameOf } from '../support/log.js';
import { CLASS_KEY, kindOf } from './body-format.js';
import { codecLineFor, displayNameOf } from './codec-advice.js';
import { privateMemberOf } from './private-members.js';

const POSITION = /^(?:0|[1-9]\d*)$/;

export function whyNotBuiltIn(value: object, kind: string): string | undefined {
  const name = classNameOf(value);
  // Fake timers put a subclass in the place of Date.
  if (name === kind || prototypeOf(value) === Date.prototype) return undefined;
  return `${name} would come back as a plain ${kind}. Use a plain ${kind}, or add ${codecLineFor(value, false)}`;
}

/** For an instance of a built-in class, of which only the content is stored. */
export function whyFieldIsLost(value: object, kind: string): string | undefined {
  if (ArrayBuffer.isView(value)) return undefined;
  // Positions come first among an array's keys.
  const key = Object.keys(value).at(-1);
  if (key === undefined || (Array.isArray(value) && isPositionIn(value, key))) return undefined;
  return `the field "${key}" on a ${kind} would be lost. Put it beside it`;
}

export function isPositionIn(array: readonly unknown[], key: string): boolean {
  return POSITION.test(key) && Number(key) < array.length;
}

export function whyNotPlain(value: object, kind: string): string | undefined {
  const prototype = prototypeOf(value);
  const isPlain =
    prototype === Object.prototype ||
    (Object.getPrototypeOf(prototype) === null && classNameOf(value) === 'Object');
  if (isPlain && kind === 'Object') return whyLost(hiddenKeyOf(value));
  if (kind === 'Promise') return 'a Promise has state that cannot be read. Await it, and store its value';
  if (kind === 'Object') return whyUnnamed(value);
  return (
    `a ${displayNameOf(value)} has state that cannot be read. Store plain data in its place, or add to the ` +
    `options of DurableEventsModule: ${codecLineFor(value, false)}`
  );
}

export function whyUnnamed(value: object): string {
  const ownFieldsSuffice = (hiddenKeyOf(value) ?? privateMemberOf(prototypeOf(value))) === undefined;
  return (
    `${displayNameOf(value)} has no stored name. Put @DurableEvent('...') on that class, use plain data, or add ` +
    `to the options of DurableEventsModule: ${codecLineFor(value, ownFieldsSuffice)}`
  );
}

/** For an instance that is stored as its own fields. */
export function whyNotInstance(value: object, isError: boolean): string | undefined {
  if (!isError && kindOf(value) !== 'Object') {
    const name = displayNameOf(value);
    return `a ${name} has state that its fields do not show. Use ${codecLineFor(value, false)}`;
  }
  if (Object.hasOwn(value, CLASS_KEY)) return whyLost(CLASS_KEY);
  const hidden = isError ? undefined : hiddenKeyOf(value);
  return whyLost(hidden ?? privateMemberOf(prototypeOf(value)));
}

export function whyLost(key: PropertyKey | undefined): string | undefined {
  return key === undefined
    ? undefined
    : `its field "${String(key)}" would be lost. Make it an ordinary field`;
}

function hiddenKeyOf(value: object): PropertyKey | undefined {
  const names = Object.getOwnPropertyNames(value);
  if (names.length === Object.keys(value).length) return Object.getOwnPropertySymbols(value).find(holdsData);
  return names.find((name) => !Object.prototype.propertyIsEnumerable.call(value, name));
}

// How an object is printed is no part of it. Prisma gives that method to each row of a client with `result` fields.
function holdsData(key: symbol): boolean {
  return key !== inspect.custom;
}
