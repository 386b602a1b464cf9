import { types } from 'node:util';
import type { ModulesContainer } from '@nestjs/core';
import type { Wrapper } from './nest-container.js';

type Method = (...args: never[]) => unknown;

/**
 * Constructors run before we can replace a method. So where a provider that injects `owner` keeps that method in a
 * field, as it is or bound, the field gets the replacement.
 */
export function rebindFields(
  modules: ModulesContainer,
  owner: unknown,
  before: unknown,
  after: unknown,
): void {
  if (before === after) return;
  const wrappers = [...modules.values()].flatMap((module) => [
    ...module.providers.values(),
    ...module.controllers.values(),
  ]);
  for (const { instance } of wrappers.filter((wrapper) => injects(wrapper, owner)) as {
    instance: unknown;
  }[]) {
    if (Object(instance) !== instance || types.isProxy(instance)) continue;
    for (const [key, { value }] of Object.entries(Object.getOwnPropertyDescriptors(instance)))
      if (standsFor(value, before as Method))
        Reflect.set(instance as object, key, (after as Method).bind(owner));
  }
}

// A bound function shows only its name and its length, which is shorter if arguments are bound too.
function standsFor(value: unknown, method: Method): boolean {
  if (typeof value !== 'function' || types.isProxy(value)) return false;
  return value === method || (value.name === `bound ${method.name}` && value.length === method.length);
}

function injects(wrapper: Wrapper, owner: unknown): boolean {
  return wrapper.getCtorMetadata()?.some((dependency) => dependency?.instance === owner) ?? false;
}
