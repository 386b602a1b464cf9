import { inheritedMetadata } from '../listeners/listener-metadata.js';
import { classNameOf } from '../support/log.js';
import { chainOf, hasMethod } from '../support/reflection.js';
import type { Wrapper } from './nest-container.js';

/**
 * What a scoped factory makes is unknown until a request runs it, so its listeners are read from its token. If its
 * first product has listeners that nothing would call, the factory fails, as start-up does for any other that cannot work.
 */
export function watchScopedFactory(
  wrapper: Wrapper,
  tokenChain: readonly object[],
  isListening: (instanceOrPrototype: object) => boolean,
): void {
  const factory = wrapper.metatype as (...args: unknown[]) => unknown;
  wrapper.metatype = async (...args: unknown[]): Promise<unknown> => {
    const product = await factory(...args);
    const shown = listenerKeys(tokenChain);
    const chain = chainOf(product);
    const hidden = listenerKeys(chain).filter((key) => !shown.includes(key));
    if (hidden.length > 0 && !chain.slice(0, 2).some(isListening)) {
      const name = classNameOf(product);
      throw new TypeError(
        `${hidden.map((key) => `${name}.${String(key)}`).join(', ')} would never be called, because the scoped ` +
          `factory for ${String(wrapper.name)} hides its class. Use the class as the token: { provide: ${name} }.`,
      );
    }
    wrapper.metatype = factory;
    return product;
  };
}

function listenerKeys(chain: readonly object[]): PropertyKey[] {
  const methods = [...(inheritedMetadata(chain)?.methods ?? [])];
  const keys = methods.filter(([, { declarations }]) => declarations.length > 0).map(([key]) => key);
  return [...new Set(hasMethod(chain, 'onApplicationEvent') ? [...keys, 'onApplicationEvent'] : keys)];
}
