import { describe, expect, it } from '@jest/globals';
import {
  type CallHandler,
  Controller,
  type ExecutionContext,
  Inject,
  Injectable,
  Param,
  Post,
  UseInterceptors,
} from '@nestjs/common';
import { ClientProxyFactory, MessagePattern, Payload, Transport } from '@nestjs/microservices';
import { FastifyAdapter } from '@nestjs/platform-fastify';
import { Test } from '@nestjs/testing';
import {
  ApplicationEventPublisher,
  EventsModule,
  NamedEvent,
  OnApplicationEvent,
} from 'nestjs-context-events';
import { DurableEventsModule, EventPublications } from 'nestjs-context-events/durable';
import pg from 'pg';
import { catchError, concatMap, firstValueFrom } from 'rxjs';
import { closeLater, fail, gate, logger, turn } from '../support/app.js';
import { range, until } from '../support/durable.js';
import { freePort, query } from '../support/postgres.js';
import { randomOf } from '../support/random.js';
import { useJudge } from './judge.js';
import { type Client, typeOrm } from './ways.js';

const judge = useJudge();

type Host = 'Express' | 'Fastify' | 'a microservice';
const HOSTS: Host[] = ['Express', 'Fastify', 'a microservice'];

/** An app with no option, each of whose requests calls `handle`. `around` goes around them all. */
async function serve(host: Host, client: Client, handle: (id: string) => Promise<unknown>, around?: any) {
  const delivered: string[] = [];
  @Controller()
  class Requests {
    @Post(':id') post(@Param('id') id: string) {
      return handle(id).then(() => 'done');
    }
    @MessagePattern('request') message(@Payload() id: string) {
      return handle(id).then(() => 'done');
    }
    @OnApplicationEvent('row.saved', { durable: true, id: 'mailer' }) mail({ id }: any) {
      delivered.push(id);
    }
  }
  if (around) UseInterceptors(around)(Requests);
  const module = await Test.createTestingModule({
    imports: [EventsModule.forRoot(), DurableEventsModule.forRoot({ connectionString: judge.url })],
    controllers: [Requests],
    providers: [{ provide: 'db', useValue: client.source }],
  }).compile();
  const port = await freePort();
  let send: (id: unknown) => Promise<unknown>;
  if (host === 'a microservice') {
    const settings = { transport: Transport.TCP as const, options: { host: '127.0.0.1', port } };
    await closeLater(module.createNestMicroservice({ ...settings, logger })).listen();
    const proxy = closeLater(ClientProxyFactory.create(settings) as any);
    proxy.close = (
      (close) => async () =>
        close.call(proxy)
    )(proxy.close);
    send = (id) => firstValueFrom(proxy.send('request', String(id)));
  } else {
    const options = { logger, forceCloseConnections: true };
    const app =
      host === 'Fastify'
        ? module.createNestApplication(new FastifyAdapter(), options)
        : module.createNestApplication(options);
    await closeLater(app).listen(port, '127.0.0.1');
    send = (id) =>
      fetch(`http://127.0.0.1:${port}/${String(id)}`, { method: 'POST' }).then((it) => it.text());
  }
  const publications = module.get(EventPublications);
  return {
    send,
    say: (id: string) =>
      module.get(ApplicationEventPublisher).publishEvent(new NamedEvent('row.saved', { id })),
    heard: () =>
      until(() => publications.counts().then(({ pending, active }) => pending + active === 0)).then(() =>
        delivered.sort(),
      ),
  };
}

describe.each(HOSTS)('under %s,', (host) => {
  it('a transaction that an interceptor begins has all that its request publishes', async () => {
    @Injectable()
    class TransactionInterceptor {
      @Inject('db') source: any;

      private async begin() {
        const runner = this.source.createQueryRunner();
        await runner.startTransaction();
        return runner;
      }

      async intercept(_context: ExecutionContext, next: CallHandler) {
        const runner = await this.begin();
        const end = (how: string) => runner[how]().then(() => runner.release().then(() => how));
        return next.handle().pipe(
          concatMap(() => end('commitTransaction')),
          catchError(() => end('rollbackTransaction')),
        );
      }
    }
    const handle = (id: string) => say(id).then(() => Number(id) % 2 && fail('odd'));
    const { send, say, heard } = await serve(
      host,
      await judge.connect('TypeORM'),
      handle,
      TransactionInterceptor,
    );
    await Promise.all(range(8).map(send));
    expect(await heard()).toEqual(['0', '2', '4', '6']);
  });

  it('no event joins a transaction that its code does not continue from, whatever requests share', async () => {
    // Three connections for twelve requests.
    const client = await judge.connect(
      typeOrm({ type: 'postgres', url: judge.url, driver: pg, poolSize: 3 }),
    );
    const outside: string[] = [];
    const inside: string[] = [];
    const background: Promise<unknown>[] = [];
    const cache = new Map<string, Promise<unknown>>();
    let signal = gate();
    let tail: Promise<unknown> = Promise.resolve();
    const sharing: ((work: () => Promise<any>) => Promise<any>)[] = [
      (work) => work(),
      // A mutex that is a chain of promises, and one that is released by hand.
      (work) => (tail = tail.catch(() => {}).then(work)),
      async (work) => {
        const [previous, released] = [tail, gate()];
        tail = released.passed;
        await previous.catch(() => {});
        return work().finally(released.open);
      },
    ];
    const wakeAll = () => {
      signal.open();
      signal = gate();
    };

    async function request(name: string) {
      const { chance, pick } = randomOf(Number(name) * 7919 + Number(process.env.SEED ?? 0));
      let count = 0;
      const sayOutside = () => say(outside[outside.push(`${name}-${++count}`) - 1]);
      const place = (runner) => {
        const id = inside[inside.push(`${name}-${++count}`) - 1];
        const insert = () => pick(sharing)(() => client.sql(runner, `INSERT INTO items VALUES ('${id}')`));
        return pick([
          () => say(id).then(insert),
          () => insert().then(() => say(id)),
          () => client.insertWithHook!(runner, id, () => say(id)),
        ])();
      };
      const begin = async (depth: number) => {
        if (depth > 0)
          return chance(0.5) ? begin(depth - 1) : begin(depth - 1).then((it) => turn().then(() => it));
        const runner = client.source.createQueryRunner();
        await runner.connect();
        await pick(sharing)(() => runner.startTransaction());
        return runner;
      };
      const inTransaction = async (runner, depth: number) => {
        for (let steps = pick([1, 2, 3]); steps > 0; steps--) {
          if (chance(0.5)) wakeAll();
          if (chance(0.3)) cache.set(pick(['a', 'b']), client.sql(runner, 'SELECT 1'));
          if (depth < 2 && chance(0.25)) {
            const work = () => inTransaction(runner, depth + 1).then(() => chance(0.4) && fail('planned'));
            await pick(client.savepointsIn(''))
              .run(work, runner)
              .catch((error) => expect(error.message).toBe('planned'));
          } else await place(runner);
        }
      };
      const transaction = async () => {
        const runner = await begin(pick([0, 1, 2]));
        await inTransaction(runner, 0);
        await runner[chance(0.5) ? 'commitTransaction' : 'rollbackTransaction']();
        await runner.release();
        await sayOutside();
      };
      const bystander = () =>
        pick([
          () => Promise.race([signal.passed, turn().then(turn)]),
          async () => cache.get(pick(['a', 'b'])),
          () => pick(sharing)(async () => {}),
          turn,
        ])().then(sayOutside);
      for (let round = 0; round < 5; round++) {
        await pick<() => Promise<unknown>>([
          transaction,
          bystander,
          () => Promise.all([bystander(), transaction(), bystander()]),
          () => Promise.all([transaction(), transaction()]),
          () => (background.push(transaction()), bystander()),
        ])();
        await sayOutside();
      }
    }

    const { send, say, heard } = await serve(host, client, request);
    expect(await Promise.all(range(12).map(send))).toEqual(range(12).map(() => 'done'));
    await Promise.all(background);
    const rows = (await query(judge.url, 'SELECT id FROM items')).map(({ id }) => id);
    expect(await heard()).toEqual([...rows, ...outside].sort());
    expect([rows.length > 20, inside.length - rows.length > 20]).toEqual([true, true]);
  });
});
