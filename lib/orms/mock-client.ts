import { types } from 'node:util';
import { isObject, isPlainObject } from '../support/check-options.js';
import type { LibraryClients } from './database-library.js';
import { handingOut, type Interceptor, type Method } from './interceptor.js';
import type { Moments } from './moments.js';
import { isClientClass, type RecognisedClient } from './recognise-client.js';
import { TransactionReport } from './transaction-report.js';

const TRANSACTION_CALLS = ['transaction', '$transaction', 'transactional', 'begin'];
const BUILDER_STEPS = ['execute', 'setIsolationLevel', 'setAccessMode'];
/** Where TypeORM and MikroORM keep their entity managers. */
const MANAGERS = ['manager', 'em'];

const mocks: LibraryClients = { packageName: 'a mock', find: (value) => value, intercept };

/** For what a test provides under `token` in place of a client. An instance of another library is no mock. */
export function recogniseMock(value: unknown, token: unknown): RecognisedClient | undefined {
  if (Object(value) !== value) return undefined;
  const mayBeMock =
    isClientClass(token) || types.isProxy(value) || typeof value === 'function' || isPlain(value);
  return mayBeMock ? { client: value as object, library: mocks } : undefined;
}

/** A plain object, whatever its methods. It reads no Proxy. */
export function isPlain(value: unknown): boolean {
  return !types.isProxy(value) && isPlainObject(value);
}

function intercept(mock: object, interceptor: Interceptor): void {
  const targets: unknown[] = [mock, ...MANAGERS.map((name) => Reflect.get(mock, name) as unknown)];
  for (const target of targets) {
    for (const name of TRANSACTION_CALLS) interceptCall(target, name, interceptor);
    const around = handingOut((runner) => interceptRunner(runner, interceptor));
    replaceIfThere(interceptor, target, 'createQueryRunner', around);
  }
}

function interceptCall(target: unknown, name: string, interceptor: Interceptor): void {
  replaceIfThere(interceptor, target, name, (method, self, args) => {
    const index = args.findIndex((argument) => typeof argument === 'function');
    const open = (callback: unknown): unknown => method.apply(self, args.with(index, callback));
    if (index >= 0)
      return interceptor.called(open, args[index] as Method, (handle) => ({ handle, cannotAbort: true }));
    // With no callback it may be Kysely's, which returns a builder.
    const builder = method.apply(self, args);
    if (isObject(builder)) for (const step of BUILDER_STEPS) interceptCall(builder, step, interceptor);
    return builder;
  });
}

function interceptRunner(runner: unknown, interceptor: Interceptor): void {
  const levels: Moments[] = [];
  const isNamedBy = (value: unknown): boolean => value === Reflect.get(runner as object, 'manager');
  replaceIfThere(interceptor, runner, 'startTransaction', (start, self, args) =>
    Promise.resolve(start.apply(self, args)).then((result) => {
      const savepointOf = levels.length > 0 ? runner : undefined;
      levels.push(interceptor.watcher.begun({ handle: runner, isNamedBy, savepointOf, cannotAbort: true })!);
      return result;
    }),
  );
  replaceIfThere(interceptor, runner, 'commitTransaction', (commit, self, args) => {
    const level = levels.pop();
    const send = async (): Promise<unknown> => {
      await level?.aboutToCommit();
      const result = await commit.apply(self, args);
      level?.ended('committed');
      return result;
    };
    return level ? new TransactionReport(level).end(send) : send();
  });
  replaceIfThere(interceptor, runner, 'rollbackTransaction', (rollback, self, args) => {
    const level = levels.pop();
    const send = (): unknown => rollback.apply(self, args);
    return level ? new TransactionReport(level).rollback(send) : send();
  });
}

function replaceIfThere(
  interceptor: Interceptor,
  ...[target, name, around]: Parameters<Interceptor['replace']>
): void {
  const isThere = !Object.isFrozen(target) && typeof Reflect.get(target as object, name) === 'function';
  if (isThere) interceptor.replace(target, name, around);
}
