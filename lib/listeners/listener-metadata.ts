import { entryOf } from '../support/maps.js';
import { metadataOf, metadataStore } from '../support/reflection.js';
import type { ListenerOptions } from './listener-options.js';

// Kept by class and method name, not on the function, which other decorators replace.
const store = metadataStore<ClassMetadata>('listeners');

/** One use of `@OnApplicationEvent`, as written. It is checked at start-up, where an error can fail the app. */
export interface Declaration {
  /** Absent when the decorator names no type. */
  readonly named?: { readonly types: unknown };
  readonly parameterType: unknown;
  readonly options: ListenerOptions;
  readonly misplaced?: 'static' | 'accessor';
}

export interface OrderMark {
  readonly order: number;
  readonly priority: boolean;
}

export interface MethodMetadata {
  readonly declarations: Declaration[];
  mark?: OrderMark;
}

export interface ClassMetadata {
  readonly methods: Map<string | symbol, MethodMetadata>;
  mark?: OrderMark;
}

/** The prototype behind a decorator's target, which for a class or a static method is the class. */
export function prototypeBehind(target: object): object {
  return typeof target === 'function' ? (target.prototype as object) : target;
}

export function ownClassMetadata(prototype: object): ClassMetadata {
  return entryOf(store, prototype, () => ({ methods: new Map() }));
}

export function ownMethodMetadata(prototype: object, key: string | symbol): MethodMetadata {
  return entryOf(ownClassMetadata(prototype).methods, key, () => ({ declarations: [] }));
}

/** The metadata of a class and its ancestors, ancestors first. A redecorated override replaces what it inherits. */
export function inheritedMetadata(chain: readonly object[]): ClassMetadata | undefined {
  const levels = metadataOf(chain, store);
  if (levels.length <= 1) return levels[0];
  const merged: ClassMetadata = { methods: new Map() };
  for (const { methods, mark } of levels.reverse()) {
    merged.mark = mark ?? merged.mark;
    for (const [key, method] of methods) {
      const inherited = method.declarations.length === 0 && merged.methods.get(key);
      merged.methods.set(key, inherited ? { ...inherited, mark: method.mark } : method);
    }
  }
  return merged;
}
