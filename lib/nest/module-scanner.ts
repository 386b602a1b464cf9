import type { LazyModuleLoader, ModuleRef, ModulesContainer } from '@nestjs/core';
import type { PluginHost } from '../context/plugin-host.js';
import { entryOf } from '../support/maps.js';
import { refuseOtherCopies } from '../support/package-copies.js';
import { chainOf, chainOfClass } from '../support/reflection.js';
import { moduleRefOf, type NestModule, type Wrapper } from './nest-container.js';

export interface ScannedProvider {
  readonly module: NestModule;
  readonly wrapper: Wrapper;
  readonly scoped: boolean;
  /** The prototype chain of a singleton, or of a scoped provider's class. A factory shows only its token. */
  readonly chain: readonly object[];
}

interface Receiver {
  register(providers: Iterable<ScannedProvider>): Promise<void>;
}

/** Hands over each provider of the app once: those it starts with, and later those of each lazy module. */
export class ModuleScanner {
  /** By token: on Nest 11.0 and 11.1, each `load()` of a module makes its providers and their wrappers anew. */
  private readonly seenTokens = new Map<object, Set<unknown>>();
  private loadsInProgress = 0;
  private receiver: Receiver | undefined;

  constructor(
    private readonly modules: ModulesContainer,
    loader: LazyModuleLoader,
    host: PluginHost,
  ) {
    // Nest announces no lazy module and runs no hook in one. The loader is this app's own.
    const load = loader.load.bind(loader);
    loader.load = (...args) => host.loadLazily(() => this.scanAfter(() => load(...args)));
  }

  start(receiver: Receiver): Promise<void> {
    this.refuseOtherCopies();
    this.receiver = receiver;
    return receiver.register(this.scan(this.modules.values()));
  }

  private async scanAfter(load: () => Promise<ModuleRef>): Promise<ModuleRef> {
    this.loadsInProgress++;
    const moduleRef = await load().finally(() => {
      this.loadsInProgress--;
      // Also after a failure, of which another copy's tokens may be the cause.
      this.refuseOtherCopies();
    });
    const loaded = [...this.modules.values()].filter((module) => moduleRefOf(module) === moduleRef);
    await this.receiver?.register(this.scan(withImports(loaded)));
    return moduleRef;
  }

  private refuseOtherCopies(): void {
    refuseOtherCopies((type) => [...this.modules.values()].some(({ metatype }) => metatype === type));
  }

  private *scan(modules: Iterable<NestModule>): Iterable<ScannedProvider> {
    for (const module of modules) {
      for (const wrappers of [module.providers, module.controllers, module.injectables, module.middlewares]) {
        const seen = entryOf(this.seenTokens, wrappers, () => new Set());
        for (const wrapper of wrappers.values()) {
          if (wrapper.isAlias || seen.has(wrapper.token)) continue;
          const scoped = wrapper.isTransient || !wrapper.isDependencyTreeStatic();
          // Another load is still constructing it, and will come by here when it has.
          if (this.loadsInProgress > 0 && !scoped && wrapper.metatype && wrapper.initTime === undefined)
            continue;

          const type = wrapper.isNotMetatype ? wrapper.token : wrapper.metatype;
          yield { module, wrapper, scoped, chain: scoped ? chainOfClass(type) : chainOf(wrapper.instance) };
          // Only now, so that a provider that failed one load() fails the next one too.
          seen.add(wrapper.token);
        }
      }
    }
  }
}

function withImports(modules: NestModule[]): Set<NestModule> {
  const all = new Set(modules);
  for (const module of all) for (const imported of module.imports) all.add(imported);
  return all;
}
