import { AsyncLocalStorage } from 'node:async_hooks';
import { entryOf } from '../support/maps.js';
import { appRequire } from './missing-member.js';
import type { LibraryContext } from './moments.js';

const PACKAGE = 'typeorm-transactional';
const NAME_OF_DATA_SOURCE = '@transactional/data-source';
const MANAGER_PREFIX = '@transactional/data-source/';
const HOOKS = '@transactional/hook';

interface StorageDriver {
  readonly active: boolean;
  /** An `AsyncLocalStorage`, or a namespace of cls-hooked. */
  readonly context: unknown;
  get(key: string): unknown;
  set(key: string, value: unknown): void;
  run<T>(task: () => T): T;
}

interface Package {
  getDataSourceByName(name: string): unknown;
  getTransactionalContext(): StorageDriver | undefined;
}

const packages = new WeakMap<object, Package>();

/** Nothing unless the transaction begins inside a call of the package's `@Transactional()`. */
export function transactionalContextOf(dataSource: object, handle: unknown): LibraryContext | undefined {
  const driver = transactionalPackageOf(dataSource)?.getTransactionalContext();
  return driver?.active
    ? new TransactionalContext(driver, MANAGER_PREFIX + nameOf(dataSource)!, handle)
    : undefined;
}

/** Nothing unless the data source has been added to the package. Throws if the package cannot be found. */
export function transactionalPackageOf(dataSource: object): Package | undefined {
  const name = nameOf(dataSource);
  return name === undefined ? undefined : entryOf(packages, dataSource, () => findPackage(dataSource, name));
}

function nameOf(dataSource: object): string | undefined {
  return Reflect.get(dataSource, NAME_OF_DATA_SOURCE) as string | undefined;
}

// The package keeps its context to itself, so the app's copy of it, which is loaded already, has to be found.
function findPackage(dataSource: object, name: string): Package {
  for (const from of [undefined, 'main.js']) {
    try {
      const found = appRequire(from)(`${PACKAGE}/dist/common/index.js`) as Package;
      if (found.getDataSourceByName(name) === dataSource && 'getTransactionalContext' in found) return found;
    } catch {
      // Not installed there.
    }
  }
  throw new Error(
    `Cannot follow the transactions of ${PACKAGE}, because the app's copy of it was not found from its main file or ` +
      'its working directory. Keep the package out of the bundle.',
  );
}

/** The package notes `null` for the manager when it suspends a transaction, and when its own callback has ended. */
class TransactionalContext implements LibraryContext {
  /** Each call that begins or suspends a transaction has new ones. */
  private readonly hooks: unknown;

  constructor(
    private readonly driver: StorageDriver,
    private readonly key: string,
    private readonly handle: unknown,
  ) {
    this.hooks = driver.get(HOOKS);
    // The same to the package. From here on, a `null` is about this transaction.
    if (this.isCleared) driver.set(key, undefined);
  }

  isCurrent(): boolean {
    return !this.isCleared || this.driver.get(HOOKS) === this.hooks;
  }

  reenter(task: () => Promise<void>): Promise<void> {
    return this.isCleared ? this.runWith(this.handle, task) : task();
  }

  leave<T>(task: () => T): T {
    const { context } = this.driver;
    // With this driver nested calls share one store, so a change would reach the publisher.
    if (context instanceof AsyncLocalStorage) return context.run(undefined, task);
    return this.runWith(undefined, task);
  }

  private get isCleared(): boolean {
    return this.driver.get(this.key) === null;
  }

  private runWith<T>(manager: unknown, task: () => T): T {
    return this.driver.run(() => {
      this.driver.set(this.key, manager);
      return task();
    });
  }
}
