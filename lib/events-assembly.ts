import type { HttpAdapterHost, LazyModuleLoader, ModuleRef, ModulesContainer } from '@nestjs/core';
import { AppPluginHost } from './context/app-plugin-host.js';
import { ContextLifecycle } from './context/context-lifecycle.js';
import { ContextPublisher } from './context/context-publisher.js';
import { NestContext } from './context/nest-context.js';
import { ShutdownBudget } from './context/shutdown-budget.js';
import { Activities } from './core/activities.js';
import type { CoreOwner } from './core/event-core.js';
import type { EventsModuleOptions } from './events-module-options.js';
import { readListenerObject } from './listeners/listener-reader.js';
import type { ApplicationEventMulticaster } from './multicaster/application-event-multicaster.js';
import { MulticasterLink } from './multicaster/multicaster-link.js';
import { ModuleScanner } from './nest/module-scanner.js';
import { ProviderRegistrar } from './nest/provider-registrar.js';
import { TransactionFollower } from './transactions/transaction-follower.js';
import { TransactionPlugin } from './transactions/transaction-plugin.js';
import { WebPlugin } from './web/web-plugin.js';

export const PLACE = 'EventsModule';

/** By which a child app finds the transactions of its parent. */
const transactionsByPublisher = new WeakMap<object, TransactionPlugin>();

/** Builds the parts of one app's event system and connects them. */
export class EventsAssembly {
  readonly context: NestContext;
  readonly host: AppPluginHost;
  readonly lifecycle: ContextLifecycle;
  readonly transactions: TransactionPlugin;
  readonly follower: TransactionFollower;

  constructor(
    options: EventsModuleOptions,
    multicaster: ApplicationEventMulticaster,
    modules: ModulesContainer,
    moduleRef: ModuleRef,
    lazyLoader: LazyModuleLoader,
    http: HttpAdapterHost,
  ) {
    const { parent, listeners = [], listenerFactories = [], shutdownTimeoutMs = 10_000 } = options;
    const parentPublisher = parent instanceof NestContext ? parent.publisher : parent;
    // What shutdown waits for besides running listeners. It stays out of `whenIdle`.
    const otherWork = new Activities();

    const owner: CoreOwner = {
      isApp: true,
      source: multicaster,
      publish: (event, replyOptions) => publisher.publishEvent(event, replyOptions),
    };
    const link = new MulticasterLink(PLACE, multicaster, owner, options);
    const publisher = new ContextPublisher(link, parentPublisher, otherWork);
    this.context = new NestContext(modules.applicationId, parent, publisher, moduleRef);
    owner.source = this.context;
    const budget = new ShutdownBudget(shutdownTimeoutMs, [link.core.guard.activities, otherWork]);
    this.host = new AppPluginHost(this.context, link, otherWork, budget);
    this.lifecycle = new ContextLifecycle(this.context, link.core, budget);

    const scanner = new ModuleScanner(modules, lazyLoader, this.host);
    const registrar = new ProviderRegistrar(this.context, link, listenerFactories);
    this.host.use({
      explore() {
        link.addAll(listeners.flatMap((listener) => readListenerObject(`${PLACE}, "listeners"`, listener)));
        return scanner.start(registrar);
      },
      close: () => link.close(),
    });
    this.transactions = new TransactionPlugin(
      this.host,
      parentPublisher && transactionsByPublisher.get(parentPublisher),
    );
    transactionsByPublisher.set(publisher, this.transactions);
    this.follower = new TransactionFollower(this.transactions.scope, this.host.limits);
    this.host.use(new WebPlugin(this.context, publisher, http, options.requestEvents ?? false));
  }
}
