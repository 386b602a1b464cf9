import { type DynamicModule, Inject, type InjectionToken, Module, type Provider } from '@nestjs/common';
import { ModulesContainer } from '@nestjs/core';
import { ApplicationContext } from './context/application-context.js';
import { ApplicationEventPublisher } from './context/application-event-publisher.js';
import { ContextLifecycle } from './context/context-lifecycle.js';
import { PluginHost } from './context/plugin-host.js';
import { EventsInnerHooksModule, EventsOuterHooksModule } from './nest/hooks.module.js';
import { checkSingleRoot } from './nest/nest-container.js';
import { type EventsModuleOptions, moduleRules, OPTIONS } from './events-module-options.js';
import { EventsAssembly, ERROR_PREFIX } from './events-assembly.js';
import { ApplicationEventMulticaster } from './multicaster/application-event-multicaster.js';
import { SimpleApplicationEventMulticaster } from './multicaster/simple-application-event-multicaster.js';
import { type AsyncOptions, asyncOptionsProviders } from './support/async-options.js';
import { checkOptions } from './support/check-options.js';
import { noteRootModule, refuseOtherCopies } from './support/package-copies.js';
import { AdapterPort } from './transactions/adapter-port.js';
import { EventTransactions } from './transactions/event-transactions.js';
import { TransactionPort } from './transactions/transaction-port.js';

/**
 * Gives the whole app the publisher, the multicaster and the context, and finds its listeners. Import it once.
 *
 * @example
 * ```ts
 * @Module({ imports: [EventsModule.forRoot()] })
 * class AppModule {}
 * ```
 */
@Module({})
export class EventsModule {
  constructor(@Inject(ModulesContainer) modules: ModulesContainer) {
    checkSingleRoot(modules, EventsModule);
  }

  /** With options that are known now. */
  static forRoot(options: EventsModuleOptions = {}): DynamicModule {
    return define([{ provide: OPTIONS, useValue: options }]);
  }

  /** With options that come from other providers. */
  static forRootAsync(options: AsyncOptions<EventsModuleOptions>): DynamicModule {
    return define(asyncOptionsProviders(`${ERROR_PREFIX}.forRootAsync()`, OPTIONS, options), options.imports);
  }
}

/** It injects nothing, so it runs before Nest gives up on a provider that injects the tokens of another copy. */
const copiesCheck: Provider = { provide: Symbol('EventsCopiesCheck'), useFactory: refuseOtherCopies };

function define(optionsProviders: Provider[], imports: DynamicModule['imports'] = []): DynamicModule {
  noteRootModule(EventsModule);
  const providers: Provider[] = [
    { provide: ApplicationEventMulticaster, inject: [OPTIONS], useFactory: chooseMulticaster },
    EventsAssembly,
    part(ApplicationEventPublisher, ({ context }) => context.publisher),
    part(ApplicationContext, ({ context }) => context),
    part(EventTransactions, ({ follower }) => follower),
    part(AdapterPort, ({ follower }) => follower),
    part(TransactionPort, ({ transactions }) => transactions),
    part(PluginHost, ({ host }) => host),
    part(ContextLifecycle, ({ lifecycle }) => lifecycle),
  ];
  return {
    module: EventsModule,
    global: true,
    imports: [...imports, EventsOuterHooksModule, EventsInnerHooksModule],
    providers: [copiesCheck, ...optionsProviders, ...providers],
    exports: providers,
  };
}

function chooseMulticaster(options: EventsModuleOptions): ApplicationEventMulticaster {
  checkOptions(ERROR_PREFIX, options, moduleRules);
  return options.multicaster ?? new SimpleApplicationEventMulticaster();
}

function part(provide: InjectionToken, pick: (assembly: EventsAssembly) => unknown): Provider {
  return { provide, inject: [EventsAssembly], useFactory: pick };
}
