import { type ChildProcess, execFile, spawn } from 'node:child_process';
import { once } from 'node:events';
import { mkdtempSync, rmSync } from 'node:fs';
import { homedir, tmpdir, userInfo } from 'node:os';
import { join } from 'node:path';
import { promisify } from 'node:util';
import mysql from 'mysql2/promise';
import { freePort } from './postgres.js';

const CACHE = join(process.env.XDG_CACHE_HOME ?? join(homedir(), '.cache'), 'nestjs-context-events');

/** A commit survives a crash of the server, but nothing waits for the disk, and a table is no file: each test makes twenty. */
const QUICK = [
  '--innodb-flush-log-at-trx-commit=2',
  '--innodb-flush-method=nosync',
  '--innodb-file-per-table=OFF',
  '--innodb-stats-persistent=OFF',
  '--performance-schema=OFF',
  '--sync-binlog=0',
];

/** Debian's `mariadb`, or conda-forge's `mysql8` or `mysql9`, on a free loopback port. It asks for no password. */
export class MysqlServer {
  private readonly folder = mkdtempSync(join(tmpdir(), 'events-mysql-'));
  private server: ChildProcess | undefined;
  port = 0;
  url = '';

  constructor(
    private readonly kind = 'mariadb',
    private readonly settings = QUICK,
  ) {}

  async create(): Promise<this> {
    const [program, ...flags] =
      this.kind === 'mariadb'
        ? ['mariadb-install-db', '--auth-root-authentication-method=normal', '--skip-test-db']
        : [this.program, '--initialize-insecure', '--innodb-flush-method=nosync'];
    await promisify(execFile)(program, [...this.storage, ...flags]);
    this.port = await freePort();
    await this.start();
    this.url = `mysql://root@127.0.0.1:${this.port}/`;
    await this.query('CREATE DATABASE test');
    this.url += 'test';
    return this;
  }

  async start(): Promise<void> {
    const network = [`--port=${this.port}`, '--bind-address=127.0.0.1', `--socket=${this.folder}/socket`];
    const own = ['--loose-mysqlx=OFF', '--max-connections=1000'];
    const server = spawn(this.program, [...this.storage, ...network, ...own, ...this.settings]);
    this.server = server;
    await new Promise((resolve, reject) => {
      let log = '';
      server.stderr.on('data', (chunk) => {
        log += String(chunk);
        if (log.includes('ready for connections')) resolve(undefined);
      });
      server.on('error', reject).on('exit', () => reject(new Error(log)));
    });
  }

  readonly query = (text: string): Promise<any> => queryMysql(this.url, text);

  stop(): Promise<void> {
    return this.end('SIGTERM');
  }

  crash(): Promise<void> {
    return this.end('SIGKILL');
  }

  async destroy(): Promise<void> {
    await this.crash();
    rmSync(this.folder, { recursive: true, force: true });
  }

  private get program(): string {
    return this.kind === 'mariadb' ? '/usr/sbin/mariadbd' : join(CACHE, this.kind, 'bin/mysqld');
  }

  private get storage(): string[] {
    const log = this.kind === 'mariadb' ? '--innodb-log-file-size=96M' : '--innodb-redo-log-capacity=100M';
    return ['--no-defaults', `--datadir=${this.folder}/data`, `--user=${userInfo().username}`, log];
  }

  private async end(signal: NodeJS.Signals): Promise<void> {
    if (this.server?.kill(signal)) await once(this.server, 'exit');
  }
}

/** On a connection of its own. The text may hold several statements. */
export async function queryMysql(uri: string, text: string): Promise<any> {
  const connection = await mysql.createConnection({ uri, multipleStatements: true });
  try {
    return (await connection.query(text))[0];
  } finally {
    await connection.end();
  }
}
