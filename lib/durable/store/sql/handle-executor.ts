import { type HandleExecutor, recogniseHandle, type StoreDialect } from '../../../orms/recognise-handle.js';
import { classNameOf } from '../../../support/log.js';
import type { FollowedTransaction } from '../../../transactions/transaction-port.js';
import type { DurableEventsModuleOptions } from '../../durable-module-options.js';

/** How to run SQL through a caller's handle. Nothing if it is on another kind of database than the store. */
export function executorOf(
  handle: unknown,
  followed: FollowedTransaction | undefined,
  adapt: DurableEventsModuleOptions['adaptTransaction'],
  dialect: StoreDialect,
): HandleExecutor | undefined {
  const isUsers = handle !== undefined && followed?.witness !== 'connection';
  const executor = (isUsers ? adapt?.(handle) : undefined) ?? recogniseHandle(handle, dialect);
  if (executor === 'other-database') return undefined;
  if (typeof executor?.executeSql === 'function') return executor;
  // We will see how it ends, so its deliveries can wait on hold.
  if (followed && !executor) return undefined;
  throw new TypeError(
    `Cannot store a durable event in this transaction, because its handle (${classNameOf(handle)}) is of no ` +
      'library that is known. Pass the handle to the work, or set adaptTransaction on DurableEventsModule.',
  );
}
