import { Inject, Module } from '@nestjs/common';
import { ModulesContainer } from '@nestjs/core';
import { ContextLifecycle } from '../context/context-lifecycle.js';

// Nest runs start-up hooks by falling `distance` and shutdown hooks by rising `distance`, and gives global modules
// `Number.MAX_VALUE`. These two modules take the places beyond both ends, wherever `EventsModule` is imported.

function setDistance(modules: ModulesContainer, type: unknown, distance: number): void {
  for (const module of modules.values()) if (module.metatype === type) module.distance = distance;
}

/** First on the way up, last on the way down. */
@Module({})
export class EventsOuterHooksModule {
  constructor(
    @Inject(ModulesContainer) modules: ModulesContainer,
    @Inject(ContextLifecycle) steps: ContextLifecycle,
  ) {
    setDistance(modules, new.target, Infinity);
    Object.assign(this, { onModuleInit: steps.explore, onApplicationShutdown: steps.seal });
  }
}

/** Last on the way up, first on the way down. */
@Module({})
export class EventsInnerHooksModule {
  constructor(
    @Inject(ModulesContainer) modules: ModulesContainer,
    @Inject(ContextLifecycle) steps: ContextLifecycle,
  ) {
    setDistance(modules, new.target, -1);
    Object.assign(this, { onModuleInit: steps.refresh, onApplicationBootstrap: steps.bootstrap });
    Object.assign(this, { onModuleDestroy: steps.stop, onApplicationShutdown: steps.close });
  }
}
