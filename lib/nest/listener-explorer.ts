import { inheritedMetadata } from '../listeners/listener-metadata.js';
import type { Listener } from '../listeners/listener.js';
import { type ListenerHost, readListeners } from '../listeners/listener-reader.js';
import { entryOf } from '../support/maps.js';
import { chainOfClass, hasMethod } from '../support/reflection.js';
import { applyFactories, type EventListenerFactory } from '../listeners/event-listener-factory.js';
import type { ScannedProvider } from './module-scanner.js';
import { moduleRefOf, type Wrapper } from './nest-container.js';
import { scopeOf } from './request-scope.js';
import { watchScopedFactory } from './scoped-factory-watcher.js';

/** Turns providers into listeners. */
export class ListenerExplorer {
  /** Singletons that have listeners, and the prototypes of scoped classes that do. */
  private readonly registered = new Set<object>();
  /** The prototypes of those singletons. */
  private readonly singletonClasses = new Set<object | undefined>();
  /** For a scoped instance that several tokens give, the one token through which each method is called. */
  private readonly claims = new WeakMap<object, Map<PropertyKey, Wrapper>>();

  constructor(
    private readonly factories: readonly EventListenerFactory[],
    private readonly prepareScoped: (instance: object) => void,
  ) {}

  listenersOf(provider: ScannedProvider): Listener[] {
    const listeners = provider.scoped ? this.ofScoped(provider) : this.ofSingleton(provider);
    if (this.factories.length === 0) return listeners;
    return listeners.map((each) => applyFactories(this.factories, each));
  }

  private ofSingleton({ wrapper, chain }: ScannedProvider): Listener[] {
    const owner = chain[0];
    if (!owner || this.registered.has(owner)) return [];
    const listeners = readListeners({ owner, chain, declaredBy: standInFor(wrapper, chain) });
    if (listeners.length === 0) return listeners;
    this.registered.add(owner);
    this.singletonClasses.add(chain[1]);
    return listeners;
  }

  private ofScoped(provider: ScannedProvider): Listener[] {
    const { module, wrapper, chain } = provider;
    if (wrapper.isFactory) watchScopedFactory(wrapper, chain, (link) => this.isListening(link));
    const resolve = this.resolverOf(provider);
    const declaredBy = standInFor(wrapper, chain);
    const listeners = readListeners({ owner: wrapper, chain, declaredBy, resolve });
    if (listeners[0] && module.middlewares.get(wrapper.token) === wrapper) {
      throw new TypeError(
        `${listeners[0].id}: Nest cannot resolve scoped middleware for an event. Move the listener to a provider.`,
      );
    }
    if (listeners[0] && chain[0]) this.registered.add(chain[0]);
    return listeners;
  }

  private isListening(instanceOrPrototype: object): boolean {
    return this.registered.has(instanceOrPrototype) || this.singletonClasses.has(instanceOrPrototype);
  }

  private resolverOf({ module, wrapper }: ScannedProvider): ListenerHost['resolve'] {
    return async (publication, key) => {
      const moduleRef = moduleRefOf(module);
      const scope = scopeOf(publication, moduleRef, wrapper.isDependencyTreeDurable());
      const instance = await moduleRef.resolve<unknown, object>(wrapper.token, scope);
      if (!instance || this.registered.has(instance)) return undefined;
      if (!this.claims.has(instance)) {
        this.claims.set(instance, new Map());
        this.prepareScoped(instance);
      }
      const claimant = entryOf(this.claims.get(instance)!, key, () => wrapper);
      return claimant === wrapper ? instance : undefined;
    };
  }
}

/** A mock or a Proxy with no listeners of its own takes those of the class under which it is provided. */
function standInFor(wrapper: Wrapper, chain: readonly object[]): object[] | undefined {
  if (wrapper.token === wrapper.metatype) return undefined;
  const tokenChain = chainOfClass(wrapper.token);
  const standsIn =
    inheritedMetadata(tokenChain) && !inheritedMetadata(chain) && !hasMethod(chain, 'supportsEventType');
  return standsIn ? tokenChain : undefined;
}
