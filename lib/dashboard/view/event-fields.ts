import { types } from 'node:util';
import { isObject } from '../../support/check-options.js';
import { classNameOf } from '../../support/log.js';
import { cut } from './format.js';

export interface Field {
  /** Such as `lines[0].item`. */
  readonly path: string;
  readonly type: string;
  /** Missing for what has fields of its own. */
  readonly value?: string;
}

const DEEPEST = 8;

/** Every field at every depth, each after its parent. No getter is run, and a cycle is not followed. */
export function* fieldsOf(value: unknown, path = '', parents: readonly unknown[] = []): Generator<Field> {
  const isLeaf = !isObject(value) || types.isDate(value) || ArrayBuffer.isView(value);
  if (path || isLeaf) yield { path: path || '(the event)', type: typeOf(value), value: textOf(value) };
  if (isLeaf || parents.includes(value) || parents.length === DEEPEST) return;
  for (const [step, child] of childrenOf(value)) {
    yield* fieldsOf(child, path ? path + step : step.replace(/^\./, ''), [...parents, value]);
  }
}

/** The keys of a map are data, so they are values here and not names. */
function* childrenOf(parent: object): Generator<[step: string, child: unknown]> {
  if (Array.isArray(parent) || types.isSet(parent) || types.isMap(parent)) {
    for (const [index, item] of [...(parent as Iterable<unknown>)].entries()) yield [`[${index}]`, item];
    return;
  }
  for (const [name, property] of Object.entries(Object.getOwnPropertyDescriptors(parent))) {
    if (property.enumerable && 'value' in property) yield [`.${cut(name, 60)}`, property.value];
  }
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
