import { promisify } from 'node:util';
import mysql from 'mysql2';
import {
  bracket,
  drizzleLibrary,
  inSavepoint,
  knexLibrary,
  kyselyLibrary,
  prismaLibrary,
  sequelizeLibrary,
} from '../support/libraries.js';
import {
  byHand,
  type Client,
  knexClient,
  kyselyClient,
  mikroOrmClient,
  objectionClient,
  sequelizeClient,
  typeOrm,
  withCallback,
} from '../transactions/ways.js';

/** Each library on MySQL or MariaDB. */
export const clients: Record<string, (url: string) => Promise<Client>> = {
  async mysql2(url) {
    const source = mysql.createPool(url).promise();
    const borrowed =
      (...start: string[]) =>
      async () => {
        const connection = await source.getConnection();
        for (const text of start) await connection.query(text);
        return connection;
      };
    const ending = [(it) => it.commit(), (it) => it.rollback()] as const;
    const withCallbacks = async () => {
      const connection = await source.getConnection();
      await promisify((done: any) => void connection.connection.beginTransaction(done))();
      return connection;
    };
    return {
      source,
      sql: (connection, text) => connection.execute(text),
      close: () => source.end(),
      transactions: {
        'a callback': {
          async run(work) {
            const connection = await source.getConnection();
            return bracket(connection, work, 'START TRANSACTION', 'COMMIT', 'ROLLBACK').finally(() =>
              connection.release(),
            );
          },
        },
        beginTransaction: byHand<any>(withCallbacks, ...ending, (it) => it.release()),
        'autocommit off': byHand<any>(
          borrowed('SET autocommit = 0', `DELETE FROM items WHERE false OR id IN (SELECT '')`),
          ...ending,
          (it) => it.query('SET autocommit = 1').then(() => it.release()),
        ),
      },
      savepointsIn: () => [{ run: (work, outer) => inSavepoint(outer, work) }],
    };
  },
  TypeORM: (url) => typeOrm({ type: 'mysql', url, driver: mysql }),
  Knex: (connection) => knexLibrary({ client: 'mysql2', connection }).then(knexClient),
  Objection: (connection) => knexLibrary({ client: 'mysql2', connection }).then(objectionClient),
  Kysely: (url) =>
    kyselyLibrary(({ MysqlDialect }) => new MysqlDialect({ pool: mysql.createPool(url) })).then(kyselyClient),
  Sequelize: (url) => sequelizeLibrary(url, mysql).then(sequelizeClient),
  MikroORM: async (url) => mikroOrmClient(await import('@mikro-orm/mysql'), url),
  async Drizzle(url) {
    const { drizzle } = await import('drizzle-orm/mysql2');
    return withCallback(drizzleLibrary(drizzle(mysql.createPool(url).promise())));
  },
  // Its adapter has another driver.
  async Prisma(url) {
    const { PrismaMariaDb } = await import('@prisma/adapter-mariadb');
    const client = withCallback(await prismaLibrary('mysql', new PrismaMariaDb(url)));
    return { ...client, savepointsIn: (kind) => client.savepointsIn(kind).filter(({ bySql }) => !bySql) };
  },
};
