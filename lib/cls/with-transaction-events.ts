import type { TransactionalAdapter, TransactionalAdapterOptions } from '@nestjs-cls/transactional';
import { ClsServiceManager } from 'nestjs-cls';
import { AdapterPort } from '../transactions/adapter-port.js';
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
  wrapper.extraProviderTokens = [...(adapter.extraProviderTokens ?? []), AdapterPort];
  wrapper.optionsFactory = (connection, extras: unknown[] = []) => {
    const port = extras.at(-1) as AdapterPort | undefined;
    if (typeof port?.watchAdapter !== 'function') {
      throw new Error(
        'withTransactionEvents(): this @nestjs-cls/transactional is too old to give an adapter other providers. ' +
          'Run: npm install @nestjs-cls/transactional@^3.3 nestjs-cls@^6.3',
      );
    }
    return followed(adapter.optionsFactory(connection, extras.slice(0, -1)), port);
  };
  return wrapper;
}

function followed<Handle, Options>(
  inner: TransactionalAdapterOptions<Handle, Options>,
  port: AdapterPort,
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
    return port.watchAdapter<Handle | undefined>({
      open: (attempt) =>
        begin(
          () => attempt(handle),
          (opened) => {
            handle = opened;
            setHandle(opened);
          },
        ),
      work: () => work(),
      savepointOn: savepoint ? inner : undefined,
      libraryOf: (opened) => new ClsLibrary(cls, inner, opened),
    });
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
