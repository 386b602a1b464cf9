// Providers can be any value, so nothing here runs a getter or lets a Proxy's trap throw.

const LONGEST_CHAIN = 100;

/** The value and its prototypes, nearest first and without `Object.prototype`. Empty for a primitive. */
export function chainOf(value: unknown): object[] {
  const chain: object[] = [];
  try {
    let link = value;
    while (Object(link) === link && link !== Object.prototype && chain.length < LONGEST_CHAIN) {
      chain.push(link as object);
      link = Object.getPrototypeOf(link);
    }
  } catch {
    // A Proxy that hides its prototype: the chain ends here.
  }
  return chain;
}

/** The chain that instances of `type` would have. Empty for what is no class. */
export function chainOfClass(type: unknown): object[] {
  return typeof type === 'function' ? chainOf(type.prototype) : [];
}

export function findProperty(chain: readonly object[], key: PropertyKey): PropertyDescriptor | undefined {
  try {
    if (!chain[0] || !(key in chain[0])) return undefined;
    for (const link of chain) {
      const descriptor = Object.getOwnPropertyDescriptor(link, key);
      if (descriptor) return descriptor;
    }
  } catch {
    // A Proxy that refuses to be read has no such property.
  }
  return undefined;
}

/** False for a catch-all Proxy, which claims to have every method. */
export function hasMethod(chain: readonly object[], key: string): boolean {
  return typeof findProperty(chain, key)?.value === 'function' && !findProperty(chain, `no ${key}`);
}

/**
 * Where a decorator keeps its notes, by prototype. `Reflect.getMetadata` would double the time of discovery. Like
 * its store, this one is global, so that a library which has bundled only our decorators is heard.
 */
export function metadataStore<T>(name: string): WeakMap<object, T> {
  const stores = globalThis as Record<symbol, WeakMap<object, T> | undefined>;
  const key = Symbol.for(`nestjs-context-events:${name}`);
  stores[key] ??= new WeakMap();
  return stores[key];
}

/** What `store` has for each link, nearest first. */
export function metadataOf<T>(chain: readonly object[], store: WeakMap<object, T>): T[] {
  const found: T[] = [];
  for (const link of chain) {
    const metadata = store.get(link);
    if (metadata) found.push(metadata);
  }
  return found;
}

export function classOf(chain: readonly object[]): (abstract new (...args: never[]) => unknown) | undefined {
  const type: unknown = findProperty(chain, 'constructor')?.value;
  return typeof type === 'function' ? (type as new () => unknown) : undefined;
}
