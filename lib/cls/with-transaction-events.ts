import type { TransactionalAdapter, TransactionalAdapterOptions } from '@nestjs-cls/transactional';
import { ClsServiceManager } from 'nestjs-cls';
import { TransactionFollower } from '../transactions/transaction-follower.js';
import { ClsLibrary } from './cls-library.js';

const HOOKS = [
  'onModuleInit',
  'onApplicationBootstrap',
  'onModuleDestroy',
  'beforeApplicationShutdown',
  'onApplicationShutdown',
] as const;

/**
 * Makes `@Transactional()` of `@nestjs-cls/transactional` drive `phase` and `durable` listeners.
 *
 * @example
 * ```ts
 * new ClsPluginTransactional({
 *   imports: [DbModule],
 *   adapter: withTransactionEvents(new TransactionalAdapterTypeOrm({ dataSourceToken: DataSource })),
 * });
 * ```
 */
export function withTransactionEvents<Connection, Handle, Options>(
  adapter: TransactionalAdapter<Connection, Handle, Options>,
): TransactionalAdapter<Connection, Handle, Options> {
  // Inherits the adapter's settings; its hooks still run on the adapter itself.
  const wrapper = Object.create(adapter) as typeof adapter;
  for (const hook of HOOKS) wrapper[hook] = adapter[hook]?.bind(adapter);
  wrapper.extraProviderTokens = [...(adapter.extraProviderTokens ?? []), TransactionFollower];
  wrapper.optionsFactory = (connection, extras: unknown[] = []) => {
    const follower = extras.at(-1);
    if (!(follower instanceof TransactionFollower)) {
      throw new Error(
        'withTransactionEvents(): this @nestjs-cls/transactional is too old to give an adapter other providers. ' +
          'Run: npm install @nestjs-cls/transactional@^3.3 nestjs-cls@^6.3',
      );
    }
    follower.clients.noteAdapterOf(connection);
    return followed(adapter.optionsFactory(connection, extras.slice(0, -1)), follower);
  };
  return wrapper;
}

function followed<Handle, Options>(
  inner: TransactionalAdapterOptions<Handle, Options>,
  follower: TransactionFollower,
): TransactionalAdapterOptions<Handle, Options> {
  const cls = ClsServiceManager.getClsService();
  type SetHandle = (handle?: Handle) => void;
  type Work = () => Promise<unknown>;

  const follow = (
    begin: (work: Work, setHandle: SetHandle) => Promise<unknown>,
    work: Work,
    setHandle: SetHandle,
    savepoint: boolean,
  ): Promise<unknown> => {
    let handle: Handle | undefined;
    const parent = savepoint ? follower.scope.current(inner) : undefined;
    return follower.watch<Handle | undefined, unknown>(
      (attempt) =>
        begin(
          () => attempt(handle),
          (opened) => {
            handle = opened;
            setHandle(opened);
          },
        ),
      () => work(),
      (opened) => ({ handle: opened, parent, library: new ClsLibrary(cls, inner, opened) }),
    );
  };

  const options: typeof inner = {
    ...inner,
    wrapWithTransaction: (settings, work, setHandle) =>
      follow((...rest) => inner.wrapWithTransaction(settings, ...rest), work, setHandle, false),
  };
  // The host decides by this key whether the adapter can make savepoints.
  if (inner.wrapWithNestedTransaction) {
    options.wrapWithNestedTransaction = (settings, work, setHandle, outer) =>
      follow((...rest) => inner.wrapWithNestedTransaction!(settings, ...rest, outer), work, setHandle, true);
  }
  return options;
}
