import { type DynamicModule, Inject, Module, type Provider } from '@nestjs/common';
import { ModulesContainer } from '@nestjs/core';
import { PluginHost } from '../context/plugin-host.js';
import { onBootstrapFailure } from '../nest/bootstrap-watcher.js';
import { checkSingleRoot } from '../nest/nest-container.js';
import { type AsyncOptions, asyncOptionsProviders } from '../support/async-options.js';
import { TransactionPort } from '../transactions/transaction-port.js';
import { EventAdmin } from './admin/event-admin.js';
import {
  checkDurableOptions,
  type DurableEventsModuleOptions,
  ERROR_PREFIX,
} from './durable-module-options.js';
import { DurablePlugin } from './durable-plugin.js';
import { DurablePort } from './durable-port.js';
import { EventPublications } from './event-publications.js';
import { StoreOpener } from './store/event-store.js';
import { storeOpenerFor } from './store/open-store.js';
import { Schedules } from './ticks/schedules.js';

const OPTIONS = Symbol('DurableEventsModuleOptions');

/**
 * The store behind `durable` listeners. Import it once, beside `EventsModule`.
 *
 * @example
 * ```ts
 * @Module({ imports: [EventsModule.forRoot(), DurableEventsModule.forRoot({ connectionString })] })
 * class AppModule {}
 * ```
 */
@Module({})
export class DurableEventsModule {
  constructor(@Inject(ModulesContainer) modules: ModulesContainer) {
    checkSingleRoot(modules, DurableEventsModule);
  }

  /** With no options, the store is embedded. */
  static forRoot(options: DurableEventsModuleOptions = {}): DynamicModule {
    return define([{ provide: OPTIONS, useValue: options }]);
  }

  /** With options that come from other providers. */
  static forRootAsync(options: AsyncOptions<DurableEventsModuleOptions>): DynamicModule {
    return define(asyncOptionsProviders(`${ERROR_PREFIX}.forRootAsync()`, OPTIONS, options), options.imports);
  }
}

function define(optionsProviders: Provider[], imports: DynamicModule['imports'] = []): DynamicModule {
  const opener: Provider<StoreOpener> = {
    provide: StoreOpener,
    // Not a value, which Nest 11 would keep when a test overrides it with a factory.
    useFactory: (): StoreOpener => ({ open: (options) => storeOpenerFor(options).open(options) }),
  };
  const plugin: Provider = {
    provide: DurablePlugin,
    inject: [
      OPTIONS,
      StoreOpener,
      ModulesContainer,
      { token: PluginHost, optional: true },
      { token: TransactionPort, optional: true },
    ],
    useFactory: createPlugin,
  };
  const publications: Provider = {
    provide: EventPublications,
    inject: [DurablePlugin],
    useFactory: (durable: DurablePlugin) => durable.publications,
  };
  const admin: Provider = {
    provide: EventAdmin,
    inject: [DurablePlugin],
    useFactory: (durable: DurablePlugin) => durable.publications.admin,
  };
  const schedules: Provider = {
    provide: Schedules,
    inject: [DurablePlugin],
    useFactory: (durable: DurablePlugin) => durable.schedules,
  };
  const exports = [{ provide: DurablePort, useExisting: DurablePlugin }, publications, admin, schedules];
  const providers = [...optionsProviders, opener, plugin, ...exports];
  return { module: DurableEventsModule, global: true, imports, providers, exports };
}

function createPlugin(
  options: DurableEventsModuleOptions,
  opener: StoreOpener,
  modules: ModulesContainer,
  host: PluginHost | undefined,
  transactions: TransactionPort | undefined,
): DurablePlugin {
  if (!host || !transactions) {
    throw new Error(
      `${ERROR_PREFIX} only stores what EventsModule publishes. Import EventsModule.forRoot().`,
    );
  }
  checkDurableOptions(options);
  transactions.demand();
  const plugin = new DurablePlugin(options, host, transactions, opener);
  host.use({ refresh: () => onBootstrapFailure(modules, plugin.close) });
  return plugin;
}
