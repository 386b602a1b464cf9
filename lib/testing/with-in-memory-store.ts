import type { DurableEventsModuleOptions } from '../durable/durable-module-options.js';
import { assembleStore, type EventStore, StoreOpener } from '../durable/store/event-store.js';
import { checkOptions, type Rule } from '../support/check-options.js';
import { ManualClock } from './manual-clock.js';
import { memoryDriver } from './memory/memory-driver.js';
import { MemoryTables } from './memory/memory-tables.js';

const aClock: Rule = { expected: '"manual"', test: (value) => value === 'manual' };

/**
 * Takes and returns Nest's `TestingModuleBuilder`. Whatever `DurableEventsModule` was given, each app that it compiles
 * keeps its durable events in memory. There delays and retries run at once or, with `clock: 'manual'`, wait for the
 * `advance` of `recordEvents`.
 *
 * @example
 * ```ts
 * const app = await withInMemoryStore(Test.createTestingModule({ imports: [AppModule] })).compile();
 * ```
 */
export function withInMemoryStore<
  Builder extends {
    overrideProvider(token: unknown): { useFactory(options: { factory: () => unknown }): unknown };
  },
>(builder: Builder, options: { readonly clock?: 'manual' } = {}): Builder {
  if (typeof builder?.overrideProvider !== 'function') {
    throw new TypeError(
      'withInMemoryStore(): pass the result of Test.createTestingModule(), before compile().',
    );
  }
  checkOptions('withInMemoryStore()', options, { clock: aClock });
  const factory = (): StoreOpener => new InMemoryOpener(options.clock && new ManualClock());
  builder.overrideProvider(StoreOpener).useFactory({ factory });
  return builder;
}

export class InMemoryOpener implements StoreOpener {
  constructor(readonly clock: ManualClock | undefined) {}

  async open(options: DurableEventsModuleOptions): Promise<EventStore> {
    const { clock } = this;
    if (clock) return clock.watch(await assembleStore(memoryDriver(clock.tables), options));
    return assembleStore(memoryDriver(new MemoryTables(() => Date.now())), options, { skipsWaits: true });
  }
}
