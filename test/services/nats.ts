import { type ChildProcess, spawn } from 'node:child_process';
import { once } from 'node:events';
import { mkdtempSync, rmSync } from 'node:fs';
import { tmpdir } from 'node:os';
import { join } from 'node:path';
import { freePort } from '../support/postgres.js';

/** Debian's NATS with JetStream, on loopback. */
export class NatsServer {
  url = '';
  port = 0;
  private readonly folder = mkdtempSync(join(tmpdir(), 'events-nats-'));
  private server: ChildProcess | undefined;

  constructor(private readonly flags: string[] = []) {}

  get name(): string {
    return `test-${this.port}`;
  }

  async create(): Promise<void> {
    this.port = await freePort();
    this.url = `nats://127.0.0.1:${this.port}`;
    await this.start();
  }

  start(): Promise<void> {
    const address = ['-n', this.name, '-a', '127.0.0.1', '-p', String(this.port)];
    const flags = [...address, '-js', '-sd', this.folder, ...this.flags];
    // Debian puts it where only root's PATH looks.
    const server = spawn('nats-server', flags, { env: { PATH: `${process.env.PATH}:/usr/sbin` } });
    this.server = server;
    return new Promise((resolve, reject) => {
      let log = '';
      server.stderr.on('data', (chunk) => {
        log = log.slice(-2000) + String(chunk);
        if (log.includes('Server is ready')) resolve();
      });
      server.on('error', reject).on('exit', () => reject(new Error(log)));
    });
  }

  /** With no time to save anything. */
  async kill(): Promise<void> {
    if (this.server?.kill('SIGKILL')) await once(this.server, 'close');
    this.server = undefined;
  }

  async destroy(): Promise<void> {
    await this.kill();
    rmSync(this.folder, { recursive: true, force: true });
  }
}

export async function createNatsCluster(size: number): Promise<NatsServer[]> {
  const routes: string[] = [];
  while (routes.length < size) routes.push(`nats://127.0.0.1:${await freePort()}`);
  const nodes = routes.map(
    (route) => new NatsServer(['--cluster_name', 'test', '--cluster', route, '--routes', routes.join()]),
  );
  for (const node of nodes) await node.create();
  return nodes;
}
