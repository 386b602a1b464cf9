// Starts the PostgreSQL server that all test files share. `STORE` adds one of MySQL or MariaDB, which then has the stores.
import { rmSync } from 'node:fs';
import { resolve } from 'node:path';
import { pathToFileURL } from 'node:url';
import { build } from 'esbuild';

export default async function startServer() {
  const { Postgres } = await importSupport('postgres');
  // Autovacuum would visit each of the short-lived databases.
  const postgres = await new Postgres(['fsync=off', 'autovacuum=off', 'max_connections=1000']).create();
  process.env.SHARED_POSTGRES_PORT = String(postgres.port);
  process.env.POSTGRES_BIN = postgres.bin;
  globalThis.sharedServers = [postgres];
  if (!process.env.STORE || process.env.MYSQL_URL) return;
  const { MysqlServer } = await importSupport('mysql');
  const mysql = new MysqlServer(process.env.STORE);
  globalThis.sharedServers.push(mysql);
  process.env.MYSQL_URL = (await mysql.create()).url;
}

// Node 20 cannot import TypeScript. Each run has a file of its own, so that two may start together.
async function importSupport(name) {
  const outfile = resolve(`node_modules/.cache/tests/${name}-${process.pid}.mjs`);
  const entryPoints = [`test/support/${name}.ts`];
  await build({ entryPoints, outfile, format: 'esm', bundle: true, packages: 'external' });
  return import(pathToFileURL(outfile).href).finally(() => rmSync(outfile));
}
