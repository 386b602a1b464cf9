import { type DynamicModule, Inject, Module, type Provider } from '@nestjs/common';
import { ModulesContainer } from '@nestjs/core';
import { PluginHost } from '../core/plugin.js';
import { checkSingleRoot } from '../nest/nest-container.js';
import { type AsyncOptions, asyncOptionsProviders } from '../support/async-options.js';
import { TransactionPlugin } from '../transactions/transaction-plugin.js';
import { checkDurableOptions, type DurableEventsModuleOptions, PLACE } from './durable-module.options.js';
import { DurableRegistry } from './durable.registry.js';
import { EventPublications } from './event-publications.js';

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
    return define(asyncOptionsProviders(`${PLACE}.forRootAsync()`, OPTIONS, options), options.imports);
  }
}

function define(optionsProviders: Provider[], imports: DynamicModule['imports'] = []): DynamicModule {
  const publications: Provider = {
    provide: EventPublications,
    inject: [DurableRegistry],
    useFactory: (registry: DurableRegistry) => registry.publications,
  };
  const registry: Provider = {
    provide: DurableRegistry,
    inject: [OPTIONS, { token: PluginHost, optional: true }, { token: TransactionPlugin, optional: true }],
    useFactory(
      options: DurableEventsModuleOptions,
      host: PluginHost | undefined,
      transactions: TransactionPlugin,
    ) {
      if (!host)
        throw new Error(`${PLACE} only stores what EventsModule publishes. Import EventsModule.forRoot().`);
      checkDurableOptions(options);
      return new DurableRegistry(options, host, transactions);
    },
  };
  const providers = [...optionsProviders, registry, publications];
  return { module: DurableEventsModule, global: true, imports, providers, exports: [publications] };
}
