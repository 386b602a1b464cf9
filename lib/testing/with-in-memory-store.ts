import { assembleStore, StoreOpener } from '../durable/store/event-store.js';
import { memoryDriver } from './memory/memory-driver.js';
import { MemoryTables } from './memory/memory-tables.js';

/**
 * Takes and returns Nest's `TestingModuleBuilder`. Whatever `DurableEventsModule` was given, each app that it compiles
 * keeps its durable events in memory, where delays and retries run at once.
 *
 * @example
 * ```ts
 * const app = await withInMemoryStore(Test.createTestingModule({ imports: [AppModule] })).compile();
 * ```
 */
export function withInMemoryStore<
  Builder extends { overrideProvider(token: unknown): { useValue(value: unknown): unknown } },
>(builder: Builder): Builder {
  if (typeof builder?.overrideProvider !== 'function') {
    throw new TypeError(
      'withInMemoryStore(): pass the result of Test.createTestingModule(), before compile().',
    );
  }
  const opener: StoreOpener = {
    open: (options) =>
      assembleStore(memoryDriver(new MemoryTables(() => Date.now())), options, { skipsWaits: true }),
  };
  builder.overrideProvider(StoreOpener).useValue(opener);
  return builder;
}
