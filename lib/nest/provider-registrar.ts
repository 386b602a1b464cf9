import type { EventListenerFactory } from '../listeners/event-listener-factory.js';
import type { MulticasterLink } from '../multicaster/multicaster-link.js';
import { ListenerExplorer } from './listener-explorer.js';
import type { ScannedProvider } from './module-scanner.js';
import type { Listener } from '../listeners/listener.js';
import { chainOf, hasMethod } from '../support/reflection.js';
import type { ApplicationContextAware } from '../context/application-context.js';
import type { ApplicationEventPublisherAware } from '../context/application-event-publisher.js';
import { lifecycleOptionsOf } from '../context/lifecycle-decorator.js';
import type { NestContext } from '../context/nest-context.js';

/** Connects providers to the context: their aware setters, `@Lifecycle` and listeners. */
export class ProviderRegistrar {
  private readonly explorer: ListenerExplorer;
  private readonly introduced = new WeakSet<object>();

  constructor(
    private readonly context: NestContext,
    private readonly link: MulticasterLink,
    factories: readonly EventListenerFactory[],
  ) {
    this.explorer = new ListenerExplorer(factories, (instance) => this.introduce(instance));
  }

  async register(providers: Iterable<ScannedProvider>): Promise<void> {
    const { components } = this.context;
    const before = components.size;
    this.link.addAll(this.listenersOf(providers));
    if (components.size > before) await this.context.catchUp();
  }

  // One pass: in a large app, most of the time goes into fetching each provider from memory.
  private *listenersOf(providers: Iterable<ScannedProvider>): Iterable<Listener> {
    for (const provider of providers) {
      const { wrapper, scoped, chain } = provider;
      const options = lifecycleOptionsOf(chain, scoped);
      if (scoped) {
        for (const transient of wrapper.getStaticTransientInstances())
          this.introduce(transient?.instance as object);
      } else {
        this.introduce(chain[0]!, chain);
        if (options) this.context.components.add(chain[0]!, options);
      }
      yield* this.explorer.listenersOf(provider);
    }
  }

  private introduce(instance: object, chain: readonly object[] = chainOf(instance)): void {
    const wantsPublisher = hasMethod(chain, 'setApplicationEventPublisher');
    const wantsContext = hasMethod(chain, 'setApplicationContext');
    if (!(wantsPublisher || wantsContext) || this.introduced.has(instance)) return;
    this.introduced.add(instance);
    const aware = instance as ApplicationEventPublisherAware & ApplicationContextAware;
    if (wantsPublisher) aware.setApplicationEventPublisher(this.context.publisher);
    if (wantsContext) aware.setApplicationContext(this.context);
  }
}
