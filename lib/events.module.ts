import { type DynamicModule, Inject, Module, type Provider } from '@nestjs/common';
import { HttpAdapterHost, LazyModuleLoader, ModuleRef, ModulesContainer } from '@nestjs/core';
import { ApplicationContext } from './context/application-context.js';
import { ApplicationEventPublisher } from './context/application-event-publisher.js';
import { ContextLifecycle } from './context/context-lifecycle.js';
import { PluginHost } from './core/plugin.js';
import { EventsInnerHooksModule, EventsOuterHooksModule } from './nest/hooks.module.js';
import { checkSingleRoot } from './nest/nest-container.js';
import { type EventsModuleOptions, moduleRules } from './events-module-options.js';
import { EventsAssembly, PLACE } from './events-assembly.js';
import { ApplicationEventMulticaster } from './multicaster/application-event-multicaster.js';
import { SimpleApplicationEventMulticaster } from './multicaster/simple-application-event-multicaster.js';
import { type AsyncOptions, asyncOptionsProviders } from './support/async-options.js';
import { checkOptions } from './support/check-options.js';
import { EventTransactions } from './transactions/event-transactions.js';
import { TransactionFollower } from './transactions/transaction-follower.js';
import { TransactionPlugin } from './transactions/transaction-plugin.js';

const OPTIONS = Symbol('EventsModuleOptions');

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
    return define(asyncOptionsProviders(`${PLACE}.forRootAsync()`, OPTIONS, options), options.imports);
  }
}

function define(optionsProviders: Provider[], imports: DynamicModule['imports'] = []): DynamicModule {
  const part = (
    provide: abstract new (...args: never[]) => unknown,
    pick: (of: EventsAssembly) => unknown,
  ): Provider => ({
    provide,
    inject: [EventsAssembly],
    useFactory: pick,
  });
  const providers: Provider[] = [
    {
      provide: ApplicationEventMulticaster,
      inject: [OPTIONS],
      useFactory: (options: EventsModuleOptions) => {
        checkOptions(PLACE, options, moduleRules);
        return options.multicaster ?? new SimpleApplicationEventMulticaster();
      },
    },
    {
      provide: EventsAssembly,
      inject: [
        OPTIONS,
        ApplicationEventMulticaster,
        ModulesContainer,
        ModuleRef,
        LazyModuleLoader,
        HttpAdapterHost,
      ],
      useFactory: (...parts: ConstructorParameters<typeof EventsAssembly>) => new EventsAssembly(...parts),
    },
    part(ApplicationEventPublisher, ({ context }) => context.publisher),
    part(ApplicationContext, ({ context }) => context),
    part(EventTransactions, ({ follower }) => follower),
    part(TransactionFollower, ({ follower }) => follower),
    part(TransactionPlugin, ({ transactions }) => transactions),
    part(PluginHost, ({ host }) => host),
    part(ContextLifecycle, ({ lifecycle }) => lifecycle),
  ];
  return {
    module: EventsModule,
    global: true,
    imports: [...imports, EventsOuterHooksModule, EventsInnerHooksModule],
    providers: [...optionsProviders, ...providers],
    exports: providers,
  };
}
