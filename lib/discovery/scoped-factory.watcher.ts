import { inheritedMetadata } from '../listeners/listener-metadata.js';
import { classNameOf, logWarning } from '../support/log.js';
import { chainOf, hasMethod } from '../support/reflection.js';
import type { Wrapper } from './nest-container.js';

/**
 * What a scoped factory makes is unknown until a request runs it, so its listeners are read from its token.
 * This looks at its first product, and warns of the listeners that the token did not show.
 */
export function watchScopedFactory(
  wrapper: Wrapper,
  tokenChain: readonly object[],
  isRegistered: (chain: readonly object[]) => boolean,
): void {
  const factory = wrapper.metatype as (...args: unknown[]) => unknown;
  const inspect = (product: unknown): void => {
    const chain = chainOf(product);
    const shown = listenerKeys(tokenChain);
    const missed = listenerKeys(chain).filter((key) => !shown.includes(key));
    if (missed.length === 0 || isRegistered(chain)) return;
    const name = classNameOf(product);
    logWarning(
      `${missed.map((key) => `${name}.${String(key)}`).join(', ')} will never be called, because the scoped ` +
        `factory for ${String(wrapper.name)} hides its class. Use the class as the token: { provide: ${name} }.`,
    );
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
