import type { FactoryProvider, ModuleMetadata, Provider, Type } from '@nestjs/common';
import { aClass, aFunction, checkOptions, type Rule } from './check-options.js';

/** A provider that makes a module's options, for `useClass` and `useExisting`. */
export interface OptionsFactory<Options> {
  create(): Options | Promise<Options>;
}

/** The argument of `forRootAsync`. Give one of `useFactory`, `useClass` and `useExisting`. */
export interface AsyncOptions<Options> {
  imports?: ModuleMetadata['imports'];
  inject?: FactoryProvider['inject'];
  useFactory?(this: void, ...dependencies: unknown[]): Options | Promise<Options>;
  useClass?: Type<OptionsFactory<Options>>;
  useExisting?: Type<OptionsFactory<Options>> | string | symbol;
}

const anArray: Rule = { expected: 'an array', test: Array.isArray };
const aToken: Rule = { expected: 'a provider token', test: Boolean };
const rules = {
  imports: anArray,
  inject: anArray,
  useFactory: aFunction,
  useClass: aClass,
  useExisting: aToken,
};

/** The providers that make `provide` from a `forRootAsync` argument. */
export function asyncOptionsProviders<Options>(
  place: string,
  provide: symbol,
  options: AsyncOptions<Options>,
): Provider[] {
  checkOptions(place, options, rules);
  const { inject, useFactory, useClass, useExisting } = options;
  if ([useFactory, useClass, useExisting].filter(Boolean).length !== 1) {
    throw new TypeError(`${place}: give exactly one of useFactory, useClass and useExisting.`);
  }
  if (useFactory) return [{ provide, inject, useFactory }];

  const create = (factory: Partial<OptionsFactory<Options>>): Options | Promise<Options> => {
    if (!factory.create) throw new TypeError(`${place}: give the options factory a create() method.`);
    return factory.create();
  };
  return [
    { provide, inject: [(useClass ?? useExisting)!], useFactory: create },
    ...(useClass ? [useClass] : []),
  ];
}
