import { fork } from 'node:child_process';
import { once } from 'node:events';
import { mkdtempSync, rmSync } from 'node:fs';
import { tmpdir } from 'node:os';
import { join } from 'node:path';
import { setTimeout as sleep } from 'node:timers/promises';
import { PGlite } from '@electric-sql/pglite';
import { Test } from '@nestjs/testing';
import { ApplicationEventMulticaster, EventsModule } from 'nestjs-context-events';
import { DurableEvent, DurableEventsModule } from 'nestjs-context-events/durable';
import { withInMemoryStore } from 'nestjs-context-events/testing';
import pg from 'pg';
import { median } from '../harness.js';
import { type Figures, Order, startApp, Tally } from './set-up.js';

const IDLE_SECONDS = 15;

@DurableEvent('bench.rare')
class Rare {}

/** Counts the calls of these methods, wherever they are made. */
export function countCalls(tally: Tally, prototype: object, ...names: string[]): void {
  const methods = prototype as Record<string, (...args: unknown[]) => unknown>;
  for (const name of names) {
    const method = methods[name]!;
    methods[name] = function (...args) {
      tally.add();
      return method.apply(this, args);
    };
  }
}

async function latencyOf(publish: () => Promise<void>, delivered: Tally, listeners: number): Promise<number> {
  const times: number[] = [];
  for (let count = 1; count <= 50; count++) {
    await sleep(30);
    const began = performance.now();
    await Promise.all([publish(), delivered.reached(count * listeners)]);
    times.push(performance.now() - began);
  }
  return median(times);
}

/** 200 listeners with nothing to do, and then single events for one of them. */
export async function idle(connectionString: string, store: string): Promise<Figures> {
  const statements = new Tally();
  countCalls(statements, pg.Client.prototype, 'query');
  countCalls(statements, PGlite.prototype, 'query', 'exec');
  const dataDir = mkdtempSync(join(tmpdir(), 'events-bench-'));
  const ours = await startApp(store === 'embedded' ? { dataDir } : { connectionString });
  const delivered = new Tally();
  ours.listen(delivered.add);
  const multicaster = ours.app.get(ApplicationEventMulticaster);
  for (let count = 1; count < 200; count++)
    multicaster.on(Rare, () => {}, { durable: true, id: `rare.${count}` });
  await sleep(5000);

  const [before, cpuBefore] = [statements.count, process.cpuUsage()];
  await sleep(IDLE_SECONDS * 1000);
  const { user, system } = process.cpuUsage(cpuBefore);
  const figures = {
    statements: (statements.count - before) / IDLE_SECONDS,
    cpu: (user + system) / 10_000 / IDLE_SECONDS,
    latency: await latencyOf(() => ours.publisher.publishEvent(new Order(0)), delivered, 1),
  };
  await ours.app.close();
  rmSync(dataDir, { recursive: true });
  return figures;
}

/** From a publish in this process until the last of three has said that its `everyInstance` listener has heard it. */
export async function across(connectionString: string): Promise<Figures> {
  const others = [1, 2].map(() =>
    fork(new URL('child.js', import.meta.url), ['idling.echo', connectionString]),
  );
  await Promise.all(others.map((other) => once(other, 'message')));
  const ours = await startApp({ connectionString });
  const delivered = new Tally();
  ours.listen(delivered.add, { everyInstance: true });
  for (const other of others) other.on('message', delivered.add);
  await sleep(2500);
  const latency = await latencyOf(() => ours.publisher.publishEvent(new Order(0)), delivered, 3);
  for (const other of others) other.disconnect();
  await ours.app.close();
  return { latency };
}

/** One of the other processes of `across`. */
export async function echo(connectionString: string): Promise<Figures> {
  const ours = await startApp({ connectionString });
  ours.listen(() => process.send!('heard'), { everyInstance: true });
  process.send!('up');
  await once(process, 'disconnect');
  await ours.app.close();
  process.exit();
}

/** The milliseconds from the builder to the end of `init()`, for the first app of a process and for a later one. */
export async function inMemory(): Promise<Figures> {
  const boot = async (): Promise<number> => {
    const began = performance.now();
    const builder = Test.createTestingModule({
      imports: [EventsModule.forRoot(), DurableEventsModule.forRoot()],
    });
    const app = await withInMemoryStore(builder).compile();
    app.get(ApplicationEventMulticaster).on(Order, () => {}, { durable: true, id: 'bench' });
    await app.init();
    const time = performance.now() - began;
    await app.close();
    return time;
  };
  // Nest loads its optional packages with the first app, whatever that imports.
  const began = performance.now();
  await (await (await Test.createTestingModule({}).compile()).init()).close();
  return { nest: performance.now() - began, first: await boot(), later: await boot() };
}
