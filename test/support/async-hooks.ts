import asyncHooks from 'node:async_hooks';
import { afterAll } from '@jest/globals';

/** cls-hooked never turns its hooks off, and they would slow every later test file of this process. */
export function disableAsyncHooksAfterAll() {
  const { createHook } = asyncHooks;
  const hooks: asyncHooks.AsyncHook[] = [];
  asyncHooks.createHook = (callbacks) => {
    hooks.push(createHook(callbacks));
    return hooks.at(-1)!;
  };
  afterAll(() => {
    asyncHooks.createHook = createHook;
    for (const hook of hooks) hook.disable();
  });
}
