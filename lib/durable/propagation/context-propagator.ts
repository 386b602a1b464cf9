/**
 * Carries a piece of the publisher's async context, such as its tenant, to durable listeners.
 *
 * @example
 * ```ts
 * const tenant: ContextPropagator<string> = {
 *   name: 'tenant',
 *   capture: () => storage.getStore(),
 *   restore: (captured, run) => storage.run(captured, run),
 * };
 * ```
 */
export interface ContextPropagator<T = unknown> {
  /** What it captures is stored under this name, which must last. */
  readonly name: string;
  /** Called at the publish. It may return anything that an event may hold. */
  capture(): T | undefined;
  /** Called for each attempt, with `undefined` if nothing was captured. It must call `run`. */
  restore(captured: T | undefined, run: () => Promise<void>): unknown;
}
