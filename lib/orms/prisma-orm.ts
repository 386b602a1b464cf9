import { type DatabaseLibrary, hasMethods } from './database-library.js';

/** Prisma 8. It sends its statements through the app's `pg`, which shows all but the handle and the end of the call. */
export const prismaOrm: DatabaseLibrary = {
  name: 'Prisma 8',
  recogniseHandle: () => undefined,
  probe: () => undefined,
  clients: {
    packageName: '@prisma/orm-postgres',
    find: (value, peek) => (hasMethods(peek, 'transaction', 'runtime', 'prepare') ? value : undefined),
    intercept(db, interceptor) {
      const around = interceptor.aroundCall(() => (handle) => ({ handle, commitsAtOnce: true }));
      interceptor.replace(db, 'transaction', around);
    },
  },
};
