import { type ChildProcess, execFileSync, spawn } from 'node:child_process';
import { once } from 'node:events';
import { mkdtempSync, rmSync } from 'node:fs';
import { tmpdir, userInfo } from 'node:os';
import { join } from 'node:path';
import mysql from 'mysql2/promise';
import { freePort } from './postgres.js';

/** Debian's MariaDB on a free loopback port. It asks for no password. */
export class MariaDb {
  private readonly folder = mkdtempSync(join(tmpdir(), 'events-mariadb-'));
  private server: ChildProcess | undefined;
  url = '';

  async create(): Promise<this> {
    const common = [
      '--no-defaults',
      `--datadir=${this.folder}`,
      `--user=${userInfo().username}`,
      '--innodb-log-file-size=8M',
    ];
    execFileSync('mariadb-install-db', [...common, '--auth-root-authentication-method=normal'], {
      stdio: 'ignore',
    });
    const port = await freePort();
    const network = [`--port=${port}`, '--bind-address=127.0.0.1', `--socket=${this.folder}/socket`];
    const server = spawn('/usr/sbin/mariadbd', [...common, ...network, '--innodb-flush-log-at-trx-commit=0']);
    this.server = server;
    await new Promise((resolve, reject) => {
      let log = '';
      server.stderr.on('data', (chunk) => {
        log += String(chunk);
        if (log.includes('ready for connections')) resolve(undefined);
      });
      server.on('exit', () => reject(new Error(log)));
    });
    this.url = `mysql://root@127.0.0.1:${port}/test`;
    return this;
  }

  readonly query = async (text: string): Promise<any> => {
    const connection = await mysql.createConnection(this.url);
    try {
      return (await connection.query(text))[0];
    } finally {
      await connection.end();
    }
  };

  async destroy(): Promise<void> {
    if (this.server?.kill('SIGKILL')) await once(this.server, 'exit');
    rmSync(this.folder, { recursive: true, force: true });
  }
}
