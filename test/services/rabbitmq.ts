import { type ChildProcess, execFile, spawn } from 'node:child_process';
import { once } from 'node:events';
import { mkdtempSync, rmSync, writeFileSync } from 'node:fs';
import { tmpdir } from 'node:os';
import { join } from 'node:path';
import { promisify } from 'node:util';
import { freePort } from '../support/postgres.js';
import { makeCertificate } from './certificate.js';

/** The folder with `rabbitmq-server`. It may hold the Erlang that goes with it. */
const BIN = process.env.RABBITMQ_BIN ?? '/usr/lib/rabbitmq/bin';

/** One node of RabbitMQ, with a folder and a port mapper of its own, and every port on loopback. */
export class RabbitMq {
  url = '';
  port = 0;
  tls = { port: 0, ca: '' };
  private readonly folder = mkdtempSync(join(tmpdir(), 'events-rabbitmq-'));
  private env: NodeJS.ProcessEnv = {};
  private portMapper: ChildProcess | undefined;
  private server: ChildProcess | undefined;

  /** `settings` are lines of rabbitmq.conf. */
  constructor(private readonly settings: string[] = []) {}

  /** It joins the cluster of `first`, and then shares that one's port mapper and cookie. */
  async create(first?: RabbitMq): Promise<void> {
    const [port, tlsPort, nodePort] = [await freePort(), await freePort(), await freePort()];
    const inFolder = (name: string) => join(this.folder, name);
    const { certFile, keyFile, ca } = makeCertificate(this.folder);
    const name = `test-${port}@localhost`;
    const joining = first && [
      'cluster_formation.peer_discovery_backend = classic_config',
      `cluster_formation.classic_config.nodes.1 = ${first.env.RABBITMQ_NODENAME}`,
      `cluster_formation.classic_config.nodes.2 = ${name}`,
    ];
    writeFileSync(
      inFolder('rabbitmq.conf'),
      [
        `listeners.tcp.1 = 127.0.0.1:${port}`,
        `listeners.ssl.1 = 127.0.0.1:${tlsPort}`,
        `ssl_options.certfile = ${certFile}`,
        `ssl_options.keyfile = ${keyFile}`,
        'distribution.listener.interface = 127.0.0.1',
        ...(joining ?? []),
        ...this.settings,
        '',
      ].join('\n'),
    );
    writeFileSync(inFolder('plugins'), '[].');
    this.port = port;
    this.url = `amqp://127.0.0.1:${port}`;
    this.tls = { port: tlsPort, ca };
    this.env = {
      PATH: `${BIN}:${process.env.PATH}`,
      LANG: 'C.UTF-8',
      HOME: (first ?? this).folder,
      ERL_EPMD_ADDRESS: '127.0.0.1',
      ERL_EPMD_PORT: first?.env.ERL_EPMD_PORT ?? String(await freePort()),
      RABBITMQ_NODENAME: name,
      RABBITMQ_DIST_PORT: String(nodePort),
      RABBITMQ_CONFIG_FILE: inFolder('rabbitmq.conf'),
      RABBITMQ_ENABLED_PLUGINS_FILE: inFolder('plugins'),
      RABBITMQ_MNESIA_BASE: inFolder('data'),
      RABBITMQ_LOG_BASE: inFolder('log'),
    };
    if (!first) {
      this.portMapper = spawn('epmd', [], { env: this.env, stdio: 'ignore' });
      await once(this.portMapper, 'spawn');
    }
    await this.start();
  }

  start() {
    const server = spawn(join(BIN, 'rabbitmq-server'), [], {
      env: this.env,
      cwd: this.folder,
      detached: true,
    });
    this.server = server;
    return new Promise<void>((resolve, reject) => {
      let log = '';
      server.stderr.on('data', (chunk) => (log += String(chunk)));
      server.stdout.on('data', (chunk) => {
        log += String(chunk);
        if (log.includes('completed with')) resolve();
      });
      server.on('error', reject).on('exit', () => reject(new Error(log)));
    });
  }

  /** Runs rabbitmqctl, and resolves with what it prints. */
  async control(...args: string[]): Promise<string> {
    const env = { ...this.env, RABBITMQ_CTL_ERL_ARGS: '-kernel inet_dist_use_interface {127,0,0,1}' };
    return (await promisify(execFile)(join(BIN, 'rabbitmqctl'), args, { env })).stdout;
  }

  /** With no time to save anything. */
  async kill() {
    const { server } = this;
    this.server = undefined;
    if (!server?.pid || server.exitCode !== null) return;
    process.kill(-server.pid, 'SIGKILL');
    await once(server, 'close');
  }

  async destroy() {
    await this.kill();
    this.portMapper?.kill('SIGKILL');
    rmSync(this.folder, { recursive: true, force: true });
  }
}
