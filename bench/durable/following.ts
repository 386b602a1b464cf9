import { NestFactory } from '@nestjs/core';
import { ApplicationEventMulticaster, ApplicationEventPublisher, EventsModule } from 'nestjs-context-events';
import pg from 'pg';
import { DataSource } from 'typeorm';
import { check } from '../harness.js';
import { type Figures, Order, rateOf, sql } from './set-up.js';

const SECONDS = 6;

/** 32 connections, on each of which TypeORM's own transaction call inserts a row and publishes nothing. */
export async function following(connectionString: string, contender: string): Promise<Figures> {
  await sql(connectionString, 'CREATE TABLE orders (id bigserial PRIMARY KEY, customer text)');
  const dataSource = new DataSource({ type: 'postgres', url: connectionString, driver: pg, poolSize: 32 });
  await dataSource.initialize();
  const isFollowed = contender === 'followed';
  const imports = [EventsModule.forRoot({ follow: isFollowed ? [dataSource] : [] })];
  const app = await NestFactory.createApplicationContext(
    { module: class Root {}, imports },
    { logger: ['error'] },
  );

  const { rate } = await rateOf(32, SECONDS, () =>
    dataSource.transaction((manager) =>
      manager.query('INSERT INTO orders (customer) VALUES ($1)', ['customer-1']),
    ),
  );

  let wasHeard = false;
  app.get(ApplicationEventMulticaster).on(Order, () => void (wasHeard = true), { phase: 'AFTER_COMMIT' });
  await dataSource.transaction(() => app.get(ApplicationEventPublisher).publishEvent(new Order(0)));
  check(wasHeard === isFollowed, 'the wrong thing was measured');
  await Promise.all([app.close(), dataSource.destroy()]);
  return { rate };
}
