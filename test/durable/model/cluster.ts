import { appendFileSync, readFileSync } from 'node:fs';
import { setTimeout as sleep } from 'node:timers/promises';
import { startChild } from '../../support/child.js';
import { range, until } from '../../support/durable.js';
import { startProxy } from '../../support/proxy.js';
import { TIME_SCALE } from './attempts.js';
import type { Database } from './database.js';
import { LIMITS, STEADY_KEYS } from './judge.js';

type Process = ReturnType<typeof startChild>;

export const WORKERS = 3;
/** Longer than a claim's lease and the wait for a takeover together. */
const ABSENCE_MS = 28_000 * TIME_SCALE;
const MUTATING = ['--import', new URL('../../fixtures/fault-mutations.js', import.meta.url).href];

/** The argument of test/fixtures/fault-instance.js. */
interface Settings {
  readonly url: string;
  readonly storeUrl: string;
  readonly journal: string;
  readonly seed: number;
  readonly hasListeners: boolean;
  readonly timeScale: number;
  readonly limits: typeof LIMITS;
  readonly steadyKeys: readonly string[];
}

/** Three processes with the listeners and one without, and all that can go wrong with them. */
export class Cluster {
  workers: Process[] = [];
  private publisher!: Process;
  private proxies: Awaited<ReturnType<typeof startProxy>>[] = [];
  private started = 0;

  /** Each takes the index of a worker, and resolves when the fault is over. */
  readonly faults: Record<string, (victim: number) => Promise<unknown>> = {
    kill: (victim) => this.kill(victim),
    freeze: async (victim) => {
      await this.order(victim, 'freeze', 'frozen');
      await sleep(ABSENCE_MS);
      this.workers[victim].child.kill('SIGCONT');
    },
    block: (victim) => this.order(victim, 'block', 'unblocked'),
    killInAnAttempt: (victim) => this.order(victim, 'block', 'blocked').then(() => this.kill(victim)),
    cutRequests: (victim) => this.cut(victim, 'requests'),
    cutAnswers: (victim) => this.cut(victim, 'answers'),
    restart: () => this.database.restart('cleanly'),
    crash: () => this.database.restart('after a crash'),
    dropConnections: () => this.database.dropConnections(),
  };

  constructor(
    private readonly database: Database,
    private readonly journal: string,
    private readonly seed: number,
  ) {}

  async start(): Promise<void> {
    this.proxies = await Promise.all(range(WORKERS).map(() => startProxy(this.database.url())));
    this.workers = await Promise.all(this.proxies.map(({ url }) => this.startProcess(url, true)));
    this.publisher = await this.startProcess(this.database.url(), false);
  }

  /** The ids of the processes that still run. */
  get survivors(): number[] {
    return [...this.workers, this.publisher].map(({ child }) => child.pid!);
  }

  async stop(): Promise<void> {
    await Promise.all(this.proxies.map((proxy) => proxy.close()));
  }

  /** Resolves when some more has been published and delivered, however slow the machine is. */
  async goesOn(): Promise<void> {
    await this.notes('"listener":"plain"', 60);
  }

  /** Ends the publishing and the operating. */
  async quieten(): Promise<void> {
    const all = [...this.workers, this.publisher];
    for (const { child } of all) child.stdin.write('["quiet"]\n');
    for (const { printed } of all) await printed('is quiet');
  }

  /** Resolves when the journal has this text that many times more. */
  async notes(text: string, times = 1): Promise<void> {
    const from = readFileSync(this.journal).length;
    const count = () => readFileSync(this.journal).toString('utf8', from).split(text).length - 1;
    await until(() => sleep(100).then(() => count() >= times), 120);
  }

  private async startProcess(storeUrl: string, hasListeners: boolean): Promise<Process> {
    const settings: Settings = {
      url: this.database.url(),
      storeUrl,
      journal: this.journal,
      seed: this.seed * 10_000 + this.started++,
      hasListeners,
      timeScale: TIME_SCALE,
      limits: LIMITS,
      steadyKeys: STEADY_KEYS,
    };
    const flags = process.env.FAULT_MUTATION ? MUTATING : [];
    const started = startChild('fault-instance.js', [JSON.stringify(settings)], flags);
    // For whoever looks into a failure.
    started.child.stderr.on('data', (chunk) => appendFileSync(`${this.journal}.errors`, chunk));
    await started.printed('is up');
    return started;
  }

  private async order(victim: number, order: string, done: string): Promise<void> {
    const { child } = this.workers[victim];
    const noted = this.notes(`"type":"${done}","pid":${child.pid}`);
    child.stdin.write(`${JSON.stringify([order])}\n`);
    await noted;
  }

  private async kill(victim: number): Promise<void> {
    const { child, exited } = this.workers[victim];
    child.kill('SIGKILL');
    const { signal, output } = await exited;
    if (signal !== 'SIGKILL') throw new Error(`A process had ended by itself:\n${output}`);
    this.workers[victim] = await this.startProcess(this.proxies[victim].url, true);
  }

  private async cut(victim: number, direction: 'requests' | 'answers'): Promise<void> {
    this.proxies[victim].stall(direction);
    await sleep(ABSENCE_MS);
    this.proxies[victim].mend();
  }
}
