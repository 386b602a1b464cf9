import type { EventListenerFactory } from '../discovery/event-listener.factory.js';
import { classChainOf, ListenerExplorer } from '../discovery/listener.explorer.js';
import type { ScannedProvider } from '../discovery/module.scanner.js';
import { chainOf, hasMethod } from '../support/reflection.js';
import type { ApplicationContextAware } from './application-context.js';
import type { ApplicationEventPublisherAware } from './application-event.publisher.js';
import { lifecycleOptionsOf } from './lifecycle.decorator.js';
import type { NestContext } from './nest.context.js';

/** Connects providers to the context: their aware setters, `@Lifecycle` and listeners. */
export class ProviderRegistrar {
  private readonly explorer: ListenerExplorer;
  private readonly introduced = new WeakSet<object>();

  constructor(
    private readonly context: NestContext,
    factories: readonly EventListenerFactory[],
  ) {
    this.explorer = new ListenerExplorer(factories, (instance) => this.introduce(instance));
  }

  async register(providers: readonly ScannedProvider[]): Promise<void> {
    let hasComponents = false;
    for (const { wrapper, scoped } of providers) {
      const instance = scoped ? undefined : (wrapper.instance as object);
      const chain = scoped ? classChainOf(wrapper) : chainOf(instance);
      if (instance) this.introduce(instance, chain);
      else
        for (const transient of wrapper.getStaticTransientInstances())
          this.introduce(transient?.instance as object);

      const options = lifecycleOptionsOf(chain, scoped);
      if (instance && options) this.context.components.add(instance, options);
      hasComponents ||= options !== undefined;
    }
    this.context.link.add(providers.flatMap((provider) => this.explorer.listenersOf(provider)));
    if (hasComponents) await this.context.catchUp();
  }

  private introduce(instance: object, chain = chainOf(instance)): void {
    const wantsPublisher = hasMethod(chain, 'setApplicationEventPublisher');
    const wantsContext = hasMethod(chain, 'setApplicationContext');
    if (!(wantsPublisher || wantsContext) || this.introduced.has(instance)) return;
    this.introduced.add(instance);
    const aware = instance as ApplicationEventPublisherAware & ApplicationContextAware;
    if (wantsPublisher) aware.setApplicationEventPublisher(this.context.publisher);
    if (wantsContext) aware.setApplicationContext(this.context);
  }
}
