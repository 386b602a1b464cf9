import { aBoolean, aNumber, checkOptions, type Rules } from '../support/check-options.js';
import { classOf, findProperty, metadataOf, metadataStore } from '../support/reflection.js';

const store = metadataStore<LifecycleOptions>('lifecycle');

/** The options of `@Lifecycle`. */
export interface LifecycleOptions {
  /** Started by rising phase and stopped by falling phase. The default is 0. */
  readonly phase?: number;
  /** With `false`, only `ApplicationContext.start()` starts it. */
  readonly autoStartup?: boolean;
}

const rules: Rules<LifecycleOptions> = { phase: aNumber, autoStartup: aBoolean };

/**
 * Marks a provider whose `start()` and `stop()` follow the context. Both may return a promise.
 *
 * @example
 * ```ts
 * @Lifecycle({ phase: 10 })
 * class Consumer {
 *   start() {}
 *   stop() {}
 * }
 * ```
 */
export function Lifecycle(
  options: LifecycleOptions = {},
): (target: { readonly prototype: { start(): unknown; stop(): unknown } }) => void {
  return (target) => void store.set(target.prototype, options);
}

/** The options of a provider that is marked. Throws if it cannot work. */
export function lifecycleOptionsOf(chain: readonly object[], scoped: boolean): LifecycleOptions | undefined {
  const [options] = metadataOf(chain, store);
  if (!options) return undefined;
  const place = `@Lifecycle on ${classOf(chain)?.name}`;
  checkOptions(place, options, rules);
  if (scoped)
    throw new TypeError(`${place}: a scoped provider has no one instance to start. Make it a singleton.`);
  const missing = ['start', 'stop'].find((name) => !findProperty(chain, name));
  if (missing) throw new TypeError(`${place}: the class has no ${missing}(). Add that method.`);
  return options;
}
