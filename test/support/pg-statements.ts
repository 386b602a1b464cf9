import { jest } from '@jest/globals';
import pg from 'pg';

/** Notes each statement that `pg` writes to a socket, in their order. One call of `query` may write two. */
export function spyOnPgStatements() {
  const spies = [jest.spyOn(pg.Connection.prototype, 'query'), jest.spyOn(pg.Connection.prototype, 'parse')];
  return {
    clear: () => spies.forEach((spy) => spy.mockClear()),
    sent: () =>
      spies
        .flatMap(({ mock }) =>
          mock.calls.map(([first]: any[], at: number) => ({
            text: String(first.text ?? first),
            connection: mock.contexts[at],
            order: mock.invocationCallOrder[at],
          })),
        )
        .sort((a, b) => a.order - b.order),
  };
}
