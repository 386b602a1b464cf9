import type { LibraryContext } from '../orms/moments.js';

/** A library that keeps its own note of the current transaction, as `@nestjs-cls/transactional` does. */
export interface TransactionLibrary extends LibraryContext {
  /** The same for all transactions on one data source. */
  readonly connection?: unknown;
  /** Makes the library forget the transaction, which has ended. */
  forget?(): void;
}

/** One transaction call of an adapter. */
export interface AdapterCall<Handle> {
  readonly open: (work: (handle: Handle) => Promise<unknown>) => PromiseLike<unknown>;
  readonly work: () => unknown;
  /** For a savepoint, the `connection` of the transaction around it. */
  readonly savepointOn: unknown;
  readonly libraryOf: (handle: Handle) => TransactionLibrary;
}

/** What transactions offer a feature that adapts a library of transactions. Inject it by type. */
export abstract class AdapterPort {
  abstract watchAdapter<Handle>(call: AdapterCall<Handle>): Promise<unknown>;
}
