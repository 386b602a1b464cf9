import { types } from 'node:util';
import type { ClientInterceptor } from './client-interceptor.js';
import { isClientClass, type RecognisedClient } from './recognise-client.js';

const TRANSACTION_CALLS = ['transaction', '$transaction', 'transactional', 'begin'];
/** Where TypeORM and MikroORM keep their entity managers. */
const MANAGERS = ['manager', 'em'];

/** For what a test provides under `token` in place of a client. An instance of another library is no mock. */
export function recogniseMock(value: unknown, token: unknown): RecognisedClient | undefined {
  if (Object(value) !== value) return undefined;
  const isMock =
    isClientClass(token) || types.isProxy(value) || typeof value === 'function' || isPlain(value);
  return isMock ? { client: value as object, intercept } : undefined;
}

// Not by comparing with Object.prototype, of which a test's sandbox has its own.
function isPlain(value: unknown): boolean {
  const prototype: unknown = Object.getPrototypeOf(value);
  return prototype === null || Object.getPrototypeOf(prototype) === null;
}

function intercept(mock: object, interceptor: ClientInterceptor): void {
  const describe = () => (handle: unknown) => ({ handle, isMock: true });
  const targets: unknown[] = [mock, ...MANAGERS.map((name) => Reflect.get(mock, name) as unknown)];
  for (const target of targets.filter((each) => !Object.isFrozen(each))) {
    for (const name of TRANSACTION_CALLS) interceptor.transactionCall(target, name, { describe });
  }
}
