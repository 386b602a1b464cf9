import { randomBytes } from 'node:crypto';
import { afterEach, beforeEach } from '@jest/globals';
import mysql from 'mysql2/promise';
import type { DurableEventsModuleOptions } from 'nestjs-context-events/durable';
import type { Setup } from '../../support/app.js';
import { bootDurable, listener, quickly } from '../../support/durable.js';
import { queryMysql } from '../../support/mysql.js';

/** Gives each test a new database on the server that `STORE` has started. */
export function useMysql() {
  const root = process.env.MYSQL_URL!;
  const connections: mysql.Connection[] = [];
  const server = {
    name: '',
    url: '',
    sql: (text: string) => queryMysql(server.url, text),
    start: (providers: any[] = [listener('a')], store: DurableEventsModuleOptions = {}, setup: Setup = {}) =>
      bootDurable({ connectionString: server.url, ...quickly, ...store }, { providers, ...setup }),
    async connect(options: mysql.ConnectionOptions = {}) {
      const connection = await mysql.createConnection({ uri: server.url, ...options });
      connections.push(connection);
      return connection;
    },
    /** Resolves with the URL of a new user. */
    async userWith(rights: string) {
      const name = `user_${randomBytes(6).toString('hex')}`;
      await server.sql(
        `CREATE USER ${name}@localhost IDENTIFIED BY 's3cret'; GRANT ${rights} ON ${server.name}.* TO ${name}@localhost`,
      );
      // Without TLS, MySQL's default login needs the server's key.
      return `${server.url.replace('root@', `${name}:s3cret@`)}?allowPublicKeyRetrieval=true`;
    },
    async newDatabase() {
      const name = `test_${randomBytes(6).toString('hex')}`;
      await queryMysql(root, `CREATE DATABASE ${name}`);
      return root.replace(/\w+$/, name);
    },
  };
  beforeEach(async () => {
    server.url = await server.newDatabase();
    server.name = new URL(server.url).pathname.slice(1);
  });
  afterEach(() => connections.splice(0).forEach((connection) => connection.destroy()));
  return server;
}
