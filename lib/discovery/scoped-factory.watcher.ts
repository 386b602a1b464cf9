import { inheritedMetadata, listenerClassNames } from '../listeners/listener-metadata.js';
import { classNameOf, logWarning } from '../support/log.js';
import { chainOf, hasMethod } from '../support/reflection.js';
import type { Wrapper } from './nest-container.js';

const RETURNS_NEW = /(?:=>|\breturn)\s*new\s+(?:[\w$]+\.)*([\w$]+)/;

/**
 * What a scoped factory makes is unknown until a request runs it, so its listeners are read from its token. Where
 * its source shows that it returns a listener which the token hides, this throws. Any other is caught by a look at
 * its first product.
 */
export function watchScopedFactory(
  wrapper: Wrapper,
  tokenChain: readonly object[],
  isRegistered: (chain: readonly object[]) => boolean,
): void {
  const factory = wrapper.metatype as (...args: unknown[]) => unknown;
  const shown = listenerKeys(tokenChain);
  const hidden = (listeners: string, name: string): string =>
    `${listeners} would never be called, because the scoped factory for ${String(wrapper.name)} hides its class. ` +
    `Use the class as the token: { provide: ${name} }.`;

  const returned = RETURNS_NEW.exec(String(factory))?.[1];
  if (returned && returned !== wrapper.name && shown.length === 0 && listenerClassNames.has(returned)) {
    throw new TypeError(hidden(`The listeners of ${returned}`, returned));
  }
  const inspect = (product: unknown): void => {
    const chain = chainOf(product);
    const name = classNameOf(product);
    const missed = listenerKeys(chain).filter((key) => !shown.includes(key));
    if (missed.length === 0 || isRegistered(chain)) return;
    logWarning(hidden(missed.map((key) => `${name}.${String(key)}`).join(', '), name));
  };
  wrapper.metatype = async (...args: unknown[]): Promise<unknown> => {
    wrapper.metatype = factory;
    const product = await factory(...args);
    inspect(product);
    return product;
  };
}

function listenerKeys(chain: readonly object[]): PropertyKey[] {
  const methods = [...(inheritedMetadata(chain)?.methods ?? [])];
  const keys = methods.filter(([, { declarations }]) => declarations.length > 0).map(([key]) => key);
  return [...new Set(hasMethod(chain, 'onApplicationEvent') ? [...keys, 'onApplicationEvent'] : keys)];
}
