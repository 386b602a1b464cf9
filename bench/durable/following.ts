import { once } from 'node:events';
import { NestFactory } from '@nestjs/core';
import { ApplicationEventMulticaster, ApplicationEventPublisher, EventsModule } from 'nestjs-context-events';
import pg from 'pg';
import { DataSource } from 'typeorm';
import { check, interleaved, median, startSampler } from '../harness.js';
import { type Figures, Order, sql } from './set-up.js';

const CONNECTIONS = 32;
const WARM_UP_MS = 5000;
const TURN_MS = 100;
const TURNS = 100;

/**
 * Transactions per second, in which TypeORM's own call inserts a row and nothing is published. The difference is
 * smaller than the machine's drift, so two processes take short turns.
 */
export async function following(url: string): Promise<Figures> {
  await sql(url, 'CREATE TABLE orders (id bigserial PRIMARY KEY, customer text)');
  const apps = await Promise.all(
    ['unfollowed', 'followed'].map((name) => startSampler('durable/child.js', 'following.app', url, name)),
  );
  await interleaved(apps, 1, (each) => each.sample(WARM_UP_MS));
  const [unfollowed, followed] = await interleaved(apps, TURNS, (each) => each.sample(TURN_MS));
  for (const each of apps) each.stop();
  const kept = median(followed!.map((rate, turn) => rate / unfollowed![turn]!));
  return { Unfollowed: median(unfollowed!), Followed: median(followed!), 'Cost, %': 100 * (1 - kept) };
}

/** One of the processes of `following`. */
export async function app(url: string, contender: string): Promise<Figures> {
  const dataSource = new DataSource({ type: 'postgres', url, driver: pg, poolSize: CONNECTIONS });
  await dataSource.initialize();
  const isFollowed = contender === 'followed';
  const imports = [EventsModule.forRoot({ follow: isFollowed ? [dataSource] : [] })];
  const nest = await NestFactory.createApplicationContext(
    { module: class Root {}, imports },
    { logger: ['error'] },
  );
  process.on('message', (milliseconds: number) => {
    void sample(dataSource, milliseconds).then((rate) => process.send!(rate));
  });
  process.send!('ready');
  await once(process, 'disconnect');

  let wasHeard = false;
  nest.get(ApplicationEventMulticaster).on(Order, () => void (wasHeard = true), { phase: 'AFTER_COMMIT' });
  await dataSource.transaction(() => nest.get(ApplicationEventPublisher).publishEvent(new Order(0)));
  check(wasHeard === isFollowed, 'the wrong thing was measured');
  await Promise.all([nest.close(), dataSource.destroy()]);
  process.exit();
}

async function sample(dataSource: DataSource, milliseconds: number): Promise<number> {
  const began = performance.now();
  let count = 0;
  const loop = async (): Promise<void> => {
    while (performance.now() - began < milliseconds) {
      await dataSource.transaction((manager) =>
        manager.query('INSERT INTO orders (customer) VALUES ($1)', ['customer-1']),
      );
      count++;
    }
  };
  await Promise.all(Array.from({ length: CONNECTIONS }, loop));
  return (count * 1000) / (performance.now() - began);
}
