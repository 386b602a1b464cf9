import { afterAll, beforeAll } from '@jest/globals';
import mysql from 'mysql2/promise';
import { useServer } from '../../support/durable-server.js';
import { MysqlServer } from '../../support/mysql.js';

/** The server of the model test, which has the store and the app's own tables. */
export interface Database {
  url(): string;
  sql(text: string): Promise<any[]>;
  /** Leaves a transaction open until the connections are next dropped, so that deleted rows pile up behind it. */
  holdSnapshot(): Promise<unknown>;
  dropConnections(): Promise<unknown>;
  restart(how: 'cleanly' | 'after a crash'): Promise<void>;
}

/** PostgreSQL, unless STORE is mysql8, mysql9 or mariadb. */
export function useModelDatabase(): Database {
  return process.env.STORE ? useMysql(process.env.STORE) : usePostgres();
}

function usePostgres(): Database {
  const server = useServer();
  return {
    url: () => server.url,
    sql: server.sql,
    holdSnapshot: () => server.hold('SELECT pg_current_xact_id()'),
    dropConnections: () =>
      server.sql(`SELECT pg_terminate_backend(pid) FROM pg_stat_activity
        WHERE datname = current_database() AND pid <> pg_backend_pid()`),
    async restart(how) {
      await server.postgres.stop(how === 'cleanly' ? 'SIGINT' : 'SIGQUIT');
      await server.postgres.start();
    },
  };
}

function useMysql(kind: string): Database {
  const server = new MysqlServer(kind);
  beforeAll(() => server.create(), 300_000);
  afterAll(() => server.destroy());
  return {
    url: () => server.url,
    sql: server.query,
    async holdSnapshot() {
      const connection = await mysql.createConnection(server.url);
      connection.on('error', () => {});
      await connection.query('START TRANSACTION WITH CONSISTENT SNAPSHOT');
    },
    async dropConnections() {
      const others = await server.query(
        'SELECT id AS id FROM information_schema.processlist WHERE db = database() AND id <> connection_id()',
      );
      // One may have ended meanwhile.
      await Promise.allSettled(others.map(({ id }) => server.query(`KILL ${id}`)));
    },
    async restart(how) {
      await (how === 'cleanly' ? server.stop() : server.crash());
      await server.start();
    },
  };
}
