import { type DynamicModule, Inject, Module, type Provider } from '@nestjs/common';
import { DiscoveryModule, DiscoveryService, ModulesContainer } from '@nestjs/core';
import { PluginHost } from '../context/plugin-host.js';
import { checkSingleRoot } from '../nest/nest-container.js';
import { BridgePlugin } from './bridge-plugin.js';
import { prepareEmitters } from './emitter-tap.js';

/**
 * Joins `@nestjs/event-emitter` to this package. Each `emit` and `emitAsync` also publishes a `NamedEvent` with the
 * first value, and each published `NamedEvent` also reaches `@OnEvent` listeners. Import it once, beside both modules.
 *
 * @example
 * ```ts
 * @Module({ imports: [EventEmitterModule.forRoot(), EventsModule.forRoot(), EventEmitterBridgeModule.forRoot()] })
 * class AppModule {}
 * ```
 */
@Module({})
export class EventEmitterBridgeModule {
  constructor(@Inject(ModulesContainer) modules: ModulesContainer) {
    checkSingleRoot(modules, EventEmitterBridgeModule);
  }

  /** It has no options. */
  static forRoot(): DynamicModule {
    prepareEmitters();
    const plugin: Provider = {
      provide: Symbol('EventEmitterBridge'),
      inject: [DiscoveryService, { token: PluginHost, optional: true }],
      useFactory: plugIn,
    };
    return {
      module: EventEmitterBridgeModule,
      global: true,
      imports: [DiscoveryModule],
      providers: [plugin],
    };
  }
}

function plugIn(discovery: DiscoveryService, host: PluginHost | undefined): null {
  if (!host)
    throw new Error('EventEmitterBridgeModule has nowhere to publish. Import EventsModule.forRoot().');
  host.use(new BridgePlugin(host, discovery));
  return null;
}
