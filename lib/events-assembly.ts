import { Inject } from '@nestjs/common';
import { HttpAdapterHost, LazyModuleLoader, ModuleRef, ModulesContainer } from '@nestjs/core';
import { ContextLifecycle } from './context/context-lifecycle.js';
import { ContextPublisher } from './context/context-publisher.js';
import { NestContext } from './context/nest-context.js';
import { PluginHost } from './context/plugin-host.js';
import { ShutdownBudget } from './context/shutdown-budget.js';
import type { CoreOwner } from './core/event-core.js';
import { type EventsModuleOptions, OPTIONS } from './events-module-options.js';
import { readListenerObject } from './listeners/listener-reader.js';
import { ApplicationEventMulticaster } from './multicaster/application-event-multicaster.js';
import { MulticasterLink } from './multicaster/multicaster-link.js';
import { ModuleScanner } from './nest/module-scanner.js';
import { ProviderRegistrar } from './nest/provider-registrar.js';
import { TransactionFollower } from './transactions/transaction-follower.js';
import { TransactionPlugin } from './transactions/transaction-plugin.js';
import { WebPlugin } from './web/web-plugin.js';

export const ERROR_PREFIX = 'EventsModule';

/** By which a child app finds the transactions of its parent. */
const transactionsByPublisher = new WeakMap<object, TransactionPlugin>();

/** Builds the parts of one app's event system and connects them. */
export class EventsAssembly {
  readonly context: NestContext;
  readonly host: PluginHost;
  readonly lifecycle: ContextLifecycle;
  readonly transactions: TransactionPlugin;
  readonly follower: TransactionFollower;

  constructor(
    @Inject(OPTIONS) options: EventsModuleOptions,
    @Inject(ApplicationEventMulticaster) multicaster: ApplicationEventMulticaster,
    @Inject(ModulesContainer) modules: ModulesContainer,
    @Inject(ModuleRef) moduleRef: ModuleRef,
    @Inject(LazyModuleLoader) lazyLoader: LazyModuleLoader,
    @Inject(HttpAdapterHost) http: HttpAdapterHost,
  ) {
    const { parent, listeners = [], listenerFactories = [], shutdownTimeoutMs } = options;
    const parentPublisher = parent instanceof NestContext ? parent.publisher : parent;
    const owner: CoreOwner = {
      isApp: true,
      source: multicaster,
      publish: (event, replyOptions) => publisher.publishEvent(event, replyOptions),
    };
    const link = new MulticasterLink(ERROR_PREFIX, multicaster, owner, options);
    const budget = new ShutdownBudget(shutdownTimeoutMs, link.core.guard.activities);
    const publisher = new ContextPublisher(
      link,
      parentPublisher,
      budget.otherWork,
      options.warnUnheard ?? false,
    );
    this.context = new NestContext(modules.applicationId, parent, publisher, moduleRef);
    owner.source = this.context;
    this.host = new PluginHost(this.context, link, budget);
    this.lifecycle = new ContextLifecycle(this.context, link.core, budget);

    const scanner = new ModuleScanner(modules, lazyLoader, this.host);
    const registrar = new ProviderRegistrar(this.context, link, listenerFactories);
    this.host.use({
      explore() {
        link.addAll(
          listeners.flatMap((listener) => readListenerObject(`${ERROR_PREFIX}, "listeners"`, listener)),
        );
        return scanner.start(registrar);
      },
    });
    const parentTransactions = parentPublisher && transactionsByPublisher.get(parentPublisher);
    this.transactions = new TransactionPlugin(this.host, parentTransactions, options.follow, modules);
    transactionsByPublisher.set(publisher, this.transactions);
    this.follower = new TransactionFollower(this.transactions.following);
    this.host.use(new WebPlugin(this.context, publisher, http, options.requestEvents ?? false));
  }
}
