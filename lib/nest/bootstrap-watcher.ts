import type { ModulesContainer } from '@nestjs/core';
import { chainOf, hasMethod } from '../support/reflection.js';

const HOOK = 'onApplicationBootstrap';

/**
 * Runs `cleanUp` if a provider's `onApplicationBootstrap` fails. Nest then calls no further hook, and
 * `createApplicationContext` gives its caller no app to close. Each hook is wrapped only until it is called.
 */
export function onBootstrapFailure(modules: ModulesContainer, cleanUp: () => Promise<void>): void {
  const instances = new Set<unknown>();
  for (const module of modules.values()) {
    for (const wrappers of [module.providers, module.controllers, module.injectables, module.middlewares]) {
      for (const wrapper of wrappers.values()) {
        if (!wrapper.isDependencyTreeStatic()) continue;
        const holders = wrapper.isTransient ? wrapper.getStaticTransientInstances() : [wrapper];
        for (const holder of holders) instances.add(holder?.instance);
      }
    }
  }
  for (const instance of instances) {
    if (hasMethod(chainOf(instance), HOOK)) watch(instance as Record<typeof HOOK, () => unknown>, cleanUp);
  }
}

function watch(instance: Record<typeof HOOK, () => unknown>, cleanUp: () => Promise<void>): void {
  const own = Object.getOwnPropertyDescriptor(instance, HOOK);
  if (own && !own.configurable) return;
  const value = async (): Promise<void> => {
    if (own) Object.defineProperty(instance, HOOK, own);
    else Reflect.deleteProperty(instance, HOOK);
    try {
      await instance[HOOK]();
    } catch (error) {
      await cleanUp().catch(() => {});
      throw error;
    }
  };
  Reflect.defineProperty(instance, HOOK, { value, configurable: true, writable: true });
}
