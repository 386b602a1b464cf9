import {
  type BeforeApplicationShutdown,
  Inject,
  Module,
  type OnApplicationBootstrap,
  type OnApplicationShutdown,
  type OnModuleDestroy,
  type OnModuleInit,
} from '@nestjs/common';
import { HttpAdapterHost, ModulesContainer } from '@nestjs/core';
import { ContextLifecycle } from '../context/context-lifecycle.js';
import { whileClientsHoldServer } from './server-watcher.js';

// Nest runs start-up hooks by falling `distance` and shutdown hooks by rising `distance`, and gives global modules
// `Number.MAX_VALUE`. These two modules take the places beyond both ends, wherever `EventsModule` is imported.

function setDistance(modules: ModulesContainer, type: unknown, distance: number): void {
  for (const module of modules.values()) if (module.metatype === type) module.distance = distance;
}

/** First on the way up, last on the way down. */
@Module({})
export class EventsOuterHooksModule
  implements OnModuleInit, BeforeApplicationShutdown, OnApplicationShutdown
{
  constructor(
    @Inject(ModulesContainer) modules: ModulesContainer,
    @Inject(ContextLifecycle) private readonly lifecycle: ContextLifecycle,
    @Inject(HttpAdapterHost) private readonly http: HttpAdapterHost,
  ) {
    setDistance(modules, new.target, Infinity);
  }

  onModuleInit(): Promise<void> {
    return this.lifecycle.explore();
  }

  beforeApplicationShutdown(): void {
    whileClientsHoldServer(this.http, this.lifecycle.releaseClients);
  }

  onApplicationShutdown(): Promise<void> {
    return this.lifecycle.seal();
  }
}

/** Last on the way up, first on the way down. */
@Module({})
export class EventsInnerHooksModule
  implements OnModuleInit, OnApplicationBootstrap, OnModuleDestroy, OnApplicationShutdown
{
  constructor(
    @Inject(ModulesContainer) modules: ModulesContainer,
    @Inject(ContextLifecycle) private readonly lifecycle: ContextLifecycle,
  ) {
    setDistance(modules, new.target, -1);
  }

  onModuleInit(): Promise<void> {
    return this.lifecycle.refresh();
  }

  onApplicationBootstrap(): Promise<void> {
    return this.lifecycle.bootstrap();
  }

  onModuleDestroy(): Promise<void> {
    return this.lifecycle.stop();
  }

  onApplicationShutdown(signal?: string): Promise<void> {
    return this.lifecycle.close(signal);
  }
}
