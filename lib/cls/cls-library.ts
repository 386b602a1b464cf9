import type { ClsService } from 'nestjs-cls';
import type { TransactionLibrary } from '../transactions/adapter-port.js';

type Store = Record<symbol, unknown>;

/**
 * One transaction as nestjs-cls sees it. The host keeps the handle in the store under a symbol that it does not
 * export, so the entry is found by its value.
 */
export class ClsLibrary implements TransactionLibrary {
  // Each joined call works on a copy of the store, which the host does not clear when the transaction ends.
  private readonly stores = new Set<Store>();
  private forgotten = false;

  constructor(
    private readonly cls: ClsService,
    readonly connection: unknown,
    private readonly handle: unknown,
  ) {
    this.isCurrent();
  }

  isCurrent(): boolean {
    // An adapter with no handle, such as the no-op one, leaves nothing to look for.
    if (this.handle === undefined) return true;
    const store = this.store;
    if (this.keysIn(store).length === 0) return false;
    this.stores.add(store);
    if (this.forgotten) this.forget();
    return !this.forgotten;
  }

  leave<T>(task: () => T): T {
    if (this.keysIn(this.store).length === 0) return task();
    return this.cls.run({ ifNested: 'inherit' }, () => {
      this.clear(this.store);
      return task();
    });
  }

  forget(): void {
    this.forgotten = true;
    for (const store of this.stores) this.clear(store);
    this.stores.clear();
  }

  private get store(): Store {
    return this.cls.get() ?? {};
  }

  private keysIn(store: Store): symbol[] {
    return Object.getOwnPropertySymbols(store).filter((key) => store[key] === this.handle);
  }

  private clear(store: Store): void {
    for (const key of this.keysIn(store)) store[key] = undefined;
  }
}
