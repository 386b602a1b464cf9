import { types } from 'node:util';
import { isObject } from '../../support/check-options.js';
import { classNameOf } from '../../support/log.js';
import { cut } from './format.js';

export interface Field {
  /** Such as `lines[0].item`. Empty for a value that has no fields. */
  readonly path: string;
  readonly type: string;
  /** Missing for what has fields of its own. */
  readonly value?: string;
}

/** Whether the keys of an object are shown even if they look like data. */
export type Keys = 'all' | 'only names';

const DEEPEST = 100;
/** As a programmer names a field. An address, an id or a phone number has other signs, or more digits. */
const NAME = /^(?=.{1,40}$)[a-z_$]+(\d{1,3}[a-z_$]*)?$/i;

/** Every field at every depth, each after its parent. No getter is run, and a cycle is not followed. */
export function* fieldsOf(
  value: unknown,
  keys: Keys,
  path = '',
  parents: readonly unknown[] = [],
): Generator<Field> {
  const isLeaf = !isObject(value) || types.isDate(value) || ArrayBuffer.isView(value);
  const isTooDeep = !isLeaf && parents.length === DEEPEST;
  const type = isTooDeep ? `${typeOf(value)}, too deep to show` : typeOf(value);
  if (path || isLeaf) yield { path, type, value: textOf(value) };
  if (isLeaf || isTooDeep || parents.includes(value)) return;
  for (const [step, child] of childrenOf(value, keys)) {
    yield* fieldsOf(child, keys, path ? path + step : step.replace(/^\./, ''), [...parents, value]);
  }
}

/** The keys of a map are data, so they are values here and not names. */
function childrenOf(parent: object, keys: Keys): [step: string, child: unknown][] {
  if (Array.isArray(parent) || types.isSet(parent) || types.isMap(parent)) {
    return Array.from(parent as Iterable<unknown>, (item, index) => [`[${index}]`, item]);
  }
  const properties = Object.entries(Object.getOwnPropertyDescriptors(parent)).filter(
    ([, property]) => property.enumerable && 'value' in property,
  );
  // One key that is data gives away the others, however harmless they look.
  const showsKeys = keys === 'all' || properties.every(([name]) => NAME.test(name));
  return properties.map(([name, { value }], index) => [
    showsKeys ? `.${cut(name, 255)}` : `[key ${index + 1}]`,
    value,
  ]);
}

function typeOf(value: unknown): string {
  if (value === null) return 'null';
  if (Array.isArray(value)) return `Array(${value.length})`;
  return isObject(value) ? cut(classNameOf(value)) : typeof value;
}

function textOf(value: unknown): string | undefined {
  if (typeof value === 'function') return undefined;
  if (!isObject(value)) return String(value);
  if (types.isDate(value)) return value.toJSON() ?? 'Invalid Date';
  if (ArrayBuffer.isView(value)) return `${value.byteLength} bytes`;
  // Such as a URL, an error or a decimal, whose content is in no field that can be read.
  const { toString } = value as { toString?: unknown };
  const printsItself = typeof toString === 'function' && !Array.isArray(value);
  const text = printsItself ? String(toString.call(value)) : undefined;
  return text?.startsWith('[object ') ? undefined : text;
}
