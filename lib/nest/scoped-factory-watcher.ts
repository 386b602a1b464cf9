import { inheritedMetadata } from '../listeners/listener-metadata.js';
import { classNameOf, logWarning } from '../support/log.js';
import { chainOf, hasMethod } from '../support/reflection.js';
import type { Wrapper } from './nest-container.js';

/**
 * What a scoped factory makes is unknown until a request runs it, so its listeners are read from its token. A look
 * at its first product shows whether the token hides any.
 */
export function watchScopedFactory(
  wrapper: Wrapper,
  tokenChain: readonly object[],
  registered: ReadonlySet<object>,
): void {
  const factory = wrapper.metatype as (...args: unknown[]) => unknown;
  wrapper.metatype = async (...args: unknown[]): Promise<unknown> => {
    wrapper.metatype = factory;
    const product = await factory(...args);
    const name = classNameOf(product);
    const shown = listenerKeys(tokenChain);
    const chain = chainOf(product);
    const hidden = listenerKeys(chain).filter((key) => !shown.includes(key));
    if (hidden.length === 0 || chain.slice(0, 2).some((link) => registered.has(link))) return product;
    logWarning(
      `${hidden.map((key) => `${name}.${String(key)}`).join(', ')} would never be called, because the scoped ` +
        `factory for ${String(wrapper.name)} hides its class. Use the class as the token: { provide: ${name} }.`,
    );
    return product;
  };
}

function listenerKeys(chain: readonly object[]): PropertyKey[] {
  const methods = [...(inheritedMetadata(chain)?.methods ?? [])];
  const keys = methods.filter(([, { declarations }]) => declarations.length > 0).map(([key]) => key);
  return [...new Set(hasMethod(chain, 'onApplicationEvent') ? [...keys, 'onApplicationEvent'] : keys)];
}
