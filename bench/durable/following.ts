import { once } from 'node:events';
import type { Server } from 'node:http';
import { type AddressInfo, connect, type Socket } from 'node:net';
import { Controller, Get, type INestApplication, Injectable } from '@nestjs/common';
import { NestFactory } from '@nestjs/core';
import { FastifyAdapter } from '@nestjs/platform-fastify';
import { ApplicationEventPublisher, EventsModule, OnApplicationEvent } from 'nestjs-context-events';
import pg from 'pg';
import { DataSource } from 'typeorm';
import { check } from '../harness.js';
import { type Figures, Order, sql } from './set-up.js';
import { serveTurns, takeTurns } from './turns.js';

const CONNECTIONS = 32;
const INSERT = 'INSERT INTO orders (customer) VALUES ($1)';

type Step = () => Promise<unknown>;

/** The rate of one of `steps`, in which nothing is published, with `follow: []` and with no option. */
export async function following(url: string, step: string): Promise<Figures> {
  await sql(url, 'CREATE TABLE orders (id bigserial PRIMARY KEY, customer text)');
  const { first, second, share } = await takeTurns('following.app', url, [
    `${step}: unfollowed`,
    `${step}: followed`,
  ]);
  return { Unfollowed: first, Followed: second, 'Cost, %': 100 * (1 - share) };
}

@Injectable()
class Listener {
  wasHeard = false;

  @OnApplicationEvent(Order, { phase: 'AFTER_COMMIT' })
  hear(): void {
    this.wasHeard = true;
  }
}

@Controller()
class Orders {
  @Get()
  async find(): Promise<object> {
    return { id: await Promise.resolve(1) };
  }
}

const steps: Record<
  string,
  (source: DataSource, nest: INestApplication, url: string) => Step | Promise<Step>
> = {
  "TypeORM's callback": (source) => () =>
    source.transaction((manager) => manager.query(INSERT, ['customer-1'])),
  'A QueryRunner': (source) => async () => {
    const runner = source.createQueryRunner();
    await runner.startTransaction();
    await runner.query(INSERT, ['customer-1']);
    await runner.commitTransaction();
    await runner.release();
  },
  'Plain pg'(_source, _nest, connectionString) {
    const pool = new pg.Pool({ connectionString, max: CONNECTIONS });
    return async () => {
      const client = await pool.connect();
      await client.query('BEGIN');
      await client.query(INSERT, ['customer-1']);
      await client.query('COMMIT');
      client.release();
    };
  },
  'A request to Express': (_source, nest) => requests(nest),
  'A request to Fastify': (_source, nest) => requests(nest),
};

/** Bare sockets, so that the client takes little of the process's time. */
async function requests(nest: INestApplication): Promise<Step> {
  await nest.listen(0, '127.0.0.1');
  const { port } = (nest.getHttpServer() as Server).address() as AddressInfo;
  const idle: Socket[] = Array.from({ length: CONNECTIONS }, () => connect(port, '127.0.0.1').setNoDelay());
  await Promise.all(idle.map((socket) => once(socket, 'connect')));
  (nest.getHttpServer() as Server).keepAliveTimeout = 0;
  return () =>
    new Promise((resolve) => {
      const socket = idle.pop()!;
      socket
        .once('data', () => resolve(idle.push(socket)))
        .write('GET / HTTP/1.1\r\nHost: localhost\r\n\r\n');
    });
}

/** One of the processes of `following`. */
export async function app(url: string, contender: string): Promise<Figures> {
  const [step, kind] = contender.split(': ') as [string, string];
  const source = await new DataSource({
    type: 'postgres',
    url,
    driver: pg,
    poolSize: CONNECTIONS,
  }).initialize();
  const isFollowed = kind === 'followed';
  const root = {
    module: class Root {},
    imports: [EventsModule.forRoot(isFollowed ? {} : { follow: [] })],
    controllers: [Orders],
    providers: [Listener, { provide: DataSource, useValue: source }],
  };
  const nest = step.includes('Fastify')
    ? await NestFactory.create(root, new FastifyAdapter(), { logger: ['error'] })
    : await NestFactory.create(root, { logger: ['error'] });
  await nest.init();
  await serveTurns(CONNECTIONS, await steps[step]!(source, nest, url));

  await source.transaction(() => nest.get(ApplicationEventPublisher).publishEvent(new Order(0)));
  check(nest.get(Listener).wasHeard === isFollowed, 'the wrong thing was measured');
  process.exit();
}
