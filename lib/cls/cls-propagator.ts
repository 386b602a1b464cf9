import { ClsServiceManager } from 'nestjs-cls';
import type { ContextPropagator } from '../durable/propagation/context-propagator.js';
import { aName, anArrayOf, checkValue } from '../support/check-options.js';

/**
 * Carries the named entries of the nestjs-cls store to durable listeners, and no others. Each attempt runs in a new
 * CLS context.
 *
 * @example
 * ```ts
 * DurableEventsModule.forRoot({ connectionString, propagators: [clsPropagator(['tenantId'])] });
 * ```
 */
export function clsPropagator(keys: readonly string[]): ContextPropagator<Map<string, unknown>> {
  checkValue('clsPropagator()', 'keys', keys, anArrayOf(aName));
  const cls = ClsServiceManager.getClsService<Record<string, unknown>>();
  return {
    name: 'cls',
    capture() {
      const entries = cls.isActive() ? keys.map((key) => [key, cls.get(key)] as const) : [];
      const given = entries.filter(([, value]) => value !== undefined);
      return given.length > 0 ? new Map(given) : undefined;
    },
    restore: (captured, run) =>
      cls.run({ ifNested: 'override' }, () => {
        // By our keys and not the stored ones, which another app may have chosen.
        for (const key of keys.filter((each) => captured?.has(each))) cls.set(key, captured!.get(key));
        return run();
      }),
  };
}
