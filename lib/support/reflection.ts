// Providers can be any value, so nothing here runs a getter or lets a Proxy's trap throw.

const LONGEST_CHAIN = 100;

/** The value and its prototypes, nearest first. Empty for a primitive. */
export function chainOf(value: unknown): object[] {
  const chain: object[] = [];
  try {
    for (let link = value; Object(link) === link; link = Object.getPrototypeOf(link)) {
      if (chain.push(link as object) === LONGEST_CHAIN) break;
    }
  } catch {
    // A Proxy that hides its prototype: the chain ends here.
  }
  return chain;
}

export function findProperty(chain: readonly object[], key: PropertyKey): PropertyDescriptor | undefined {
  try {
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

/** The own metadata under `key` of each link that has some, nearest first. */
export function metadataOf<T>(chain: readonly object[], key: string): T[] {
  const found: T[] = [];
  for (const link of chain) {
    const metadata = Reflect.getOwnMetadata(key, link) as T | undefined;
    if (metadata) found.push(metadata);
  }
  return found;
}

export function classOf(chain: readonly object[]): (abstract new (...args: never[]) => unknown) | undefined {
  const type: unknown = findProperty(chain, 'constructor')?.value;
  return typeof type === 'function' ? (type as new () => unknown) : undefined;
}
