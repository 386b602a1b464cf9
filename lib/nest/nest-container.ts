import type { INestApplicationContext, InjectionToken } from '@nestjs/common';
import { ModuleRef, ModulesContainer } from '@nestjs/core';

// Nest hands these out but exports no names for them.
export type NestModule = ModulesContainer extends Map<string, infer Module> ? Module : never;
export type Wrapper = NestModule['providers'] extends Map<InjectionToken, infer Value> ? Value : never;

export function moduleRefOf(module: NestModule): ModuleRef {
  return module.getProviderByKey<ModuleRef>(ModuleRef).instance;
}

/** Like `app.get`, which for an unknown token would end the process under `abortOnError`. */
export function findProvider<T>(
  app: Pick<INestApplicationContext, 'get'>,
  token: InjectionToken<T>,
): T | undefined {
  for (const module of app.get(ModulesContainer).values()) {
    if (module.hasProvider(token)) return module.getProviderByKey<T>(token).instance;
  }
  return undefined;
}

export interface ProviderView {
  readonly token: InjectionToken;
  readonly isSingleton: boolean;
  /** Of a singleton. */
  readonly instance: unknown;
}

/** A token comes once for each module that provides it. */
export function providersOf(modules: ModulesContainer): ProviderView[] {
  const wrappers = [...modules.values()].flatMap((module) => [...module.providers.values()]);
  return wrappers.map((wrapper) => ({
    token: wrapper.token,
    isSingleton: !wrapper.isTransient && wrapper.isDependencyTreeStatic(),
    instance: wrapper.instance,
  }));
}

/** Whether `Test.createTestingModule` made the app. */
export function isTestingModule(modules: ModulesContainer): boolean {
  return [...modules.values()].some((module) => module.metatype.name === 'RootTestModule');
}

export function checkSingleRoot(modules: ModulesContainer, type: { readonly name: string }): void {
  const roots = [...modules.values()].filter((module) => module.metatype === type && module.isGlobal);
  if (roots.length === 1) return;
  if (roots.length === 0)
    throw new Error(`${type.name} does nothing by itself. Import ${type.name}.forRoot().`);
  throw new Error(
    `${type.name}.forRoot() is imported ${roots.length} times in one app, which would deliver events twice. ` +
      'The module is global: keep one forRoot() or forRootAsync(), in the root module.',
  );
}
