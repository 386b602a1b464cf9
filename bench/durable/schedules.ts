import { setTimeout as sleep } from 'node:timers/promises';
import type { INestApplicationContext } from '@nestjs/common';
import { NestFactory } from '@nestjs/core';
import { EventsModule } from 'nestjs-context-events';
import { DurableEventsModule } from 'nestjs-context-events/durable';
import { OnSchedule, type ScheduledEvent, Schedules } from 'nestjs-context-events/schedule';
import pg from 'pg';
import { median } from '../harness.js';
import { countCalls } from './idling.js';
import { type Figures, sql, Tally } from './set-up.js';

const PERIOD_SECONDS = 15;
const IDLE_SECONDS = 10;
const ZONES = ['UTC', 'Europe/Berlin', 'America/New_York', 'Asia/Tokyo'];

async function startScheduled(
  connectionString: string,
  onTick: (tick: ScheduledEvent) => void,
): Promise<INestApplicationContext> {
  class Reports {
    @OnSchedule(false, { id: 'bench' }) send(tick: ScheduledEvent): void {
      onTick(tick);
    }
  }
  const imports = [EventsModule.forRoot(), DurableEventsModule.forRoot({ connectionString })];
  const root = { module: class Root {}, imports, providers: [Reports] };
  return NestFactory.createApplicationContext(root, { logger: ['error'] });
}

async function setAll(app: INestApplicationContext, count: number, expression: string): Promise<void> {
  const schedules = app.get(Schedules);
  const set = (_: unknown, number: number): Promise<void> =>
    schedules.set({
      listenerId: 'bench',
      key: `${number}`,
      expression,
      timeZone: ZONES[number % ZONES.length],
    });
  await Promise.all(Array.from({ length: count }, set));
}

function heapMb(): number {
  gc!();
  return process.memoryUsage().heapUsed / 2 ** 20;
}

/** Schedules that all fall due in the same second, every 15 seconds, until each has had three ticks. */
export async function ticking(connectionString: string, size: string): Promise<Figures> {
  const count = Number(size);
  const ticks = new Tally();
  const lateness = new Float64Array(3 * count);
  let missed = 0;
  const app = await startScheduled(connectionString, (tick) => {
    lateness[ticks.count] = Date.now() - tick.dueAt.getTime();
    missed += tick.missed;
    ticks.add();
  });
  const began = performance.now();
  await setAll(app, count, `*/${PERIOD_SECONDS} * * * * *`);
  const setMs = performance.now() - began;
  await ticks.reached(count);
  const firstHeap = heapMb();
  await ticks.reached(3 * count);
  const figures = {
    'To set them all, ms': setMs,
    'Ticks missed': missed,
    'Median lateness, ms': median([...lateness]),
    'Greatest lateness, ms': lateness.reduce((a, b) => Math.max(a, b)),
    'Heap after one round, MB': firstHeap,
    'Heap after three, MB': heapMb(),
  };
  await app.close();
  return figures;
}

/** An app that starts beside schedules of which none is due. The rows that it reads include those of its start. */
export async function idle(connectionString: string, size: string): Promise<Figures> {
  const setter = await startScheduled(connectionString, () => {});
  await setAll(setter, Number(size), '0 0 1 1 *');
  await setter.close();
  // As autovacuum would have by then.
  await sql(connectionString, 'VACUUM (ANALYZE)');
  const rowsBefore = await rowsRead(connectionString);

  const statements = new Tally();
  countCalls(statements, pg.Client.prototype, 'query');
  const app = await startScheduled(connectionString, () => {});
  await sleep(1000);
  const [before, cpuBefore] = [statements.count, process.cpuUsage()];
  await sleep(IDLE_SECONDS * 1000);
  const { user, system } = process.cpuUsage(cpuBefore);
  const figures = {
    statements: (statements.count - before) / IDLE_SECONDS,
    cpu: (user + system) / 10_000 / IDLE_SECONDS,
    'Heap, MB': heapMb(),
  };
  await app.close();
  return { ...figures, 'Rows read': (await rowsRead(connectionString)) - rowsBefore };
}

async function rowsRead(url: string): Promise<number> {
  // A connection reports its statistics as it ends.
  await sleep(500);
  const [row] = await sql<{ count: string }>(
    url,
    `SELECT (SELECT sum(seq_tup_read) FROM pg_stat_user_tables) + (SELECT sum(idx_tup_read) FROM pg_stat_user_indexes) AS count`,
  );
  return Number(row!.count);
}
