import { afterEach, beforeAll, beforeEach, expect, jest } from '@jest/globals';
import { EventEmitter2, EventEmitterModule } from '@nestjs/event-emitter';
import { NamedEvent, OnApplicationEvent, TransactionPhase } from 'nestjs-context-events';
import { EventEmitterBridgeModule } from 'nestjs-context-events/event-emitter';
import type { Setup } from '../support/app.js';
import { bootDurable } from '../support/durable.js';
import { query, sharedPostgres } from '../support/postgres.js';
import { type Client, clients, ITEMS, type Way } from './ways.js';

export const COMMITTED = ['BEFORE_COMMIT', 'AFTER_COMMIT', 'AFTER_COMPLETION'];
export const ROLLED_BACK = ['AFTER_ROLLBACK', 'AFTER_COMPLETION'];

export interface JudgeSetup extends Setup {
  /** The client is no provider, as a module-level constant or a tenant's is not. */
  isUnknownToNest?: boolean;
}

/** Apps with a durable listener and one for each phase, and no option. The table `items` says what has committed. */
export function useJudge() {
  const opened: Client[] = [];
  const judge = { url: '', connect, start };
  beforeAll(async () => {
    judge.url = await sharedPostgres.database();
    await query(judge.url, ITEMS);
  });
  beforeEach(async () => {
    // Sequelize tells the console of each failed commit.
    jest.spyOn(console, 'warn').mockImplementation(() => {});
    await query(judge.url, 'TRUNCATE items');
  });
  afterEach(async () => {
    jest.restoreAllMocks();
    for (const client of opened.splice(0)) await client.close();
  });

  async function connect(library: string | Promise<Client>, url = judge.url): Promise<Client> {
    const client = await (typeof library === 'string' ? clients[library](url) : library);
    opened.push(client);
    return client;
  }

  async function start(
    library: string | Client,
    { providers = [], isUnknownToNest, ...setup }: JudgeSetup = {},
    store = {},
  ) {
    const client = typeof library === 'string' ? await connect(library) : library;
    const delivered: string[] = [];
    const phases: Record<string, string[]> = {};
    class Mailer {
      @OnApplicationEvent('row.saved', { durable: true, id: 'mailer' }) send(payload: any) {
        delivered.push(payload.id);
      }
    }
    const parts = await bootDurable(
      { connectionString: judge.url, ...store },
      {
        imports: [EventEmitterModule.forRoot(), EventEmitterBridgeModule.forRoot()],
        providers: [
          Mailer,
          ...(isUnknownToNest ? [] : [{ provide: 'db', useFactory: () => client.source }]),
          ...providers,
        ],
        ...setup,
      },
    );
    // What an earlier test has left undelivered.
    if (!('schema' in store)) await parts.drained().then(() => delivered.splice(0));
    const { publisher, multicaster } = parts;
    for (const phase of Object.values(TransactionPhase))
      multicaster.on('row.saved', ({ id }: any) => void (phases[id] ??= []).push(phase), {
        phase,
        id: phase,
      });
    const emitter = parts.app.get(EventEmitter2);
    const event = (id: string) => new NamedEvent('row.saved', { id });
    const insert = (handle, id: string) => client.sql(handle, `INSERT INTO items (id) VALUES ('${id}')`);
    const saved = async () =>
      (await (client.items?.() ?? query(judge.url, 'SELECT id FROM items'))).map(({ id }) => id).sort();

    /** Each writes a row and publishes its event. */
    const publishers: Record<string, (handle, id: string) => Promise<unknown>> = {
      awaited: (handle, id) => insert(handle, id).then(() => parts.publish(event(id))),
      'ahead of its row': (handle, id) => parts.publish(event(id)).then(() => insert(handle, id)),
      named: (transaction, id) =>
        insert(transaction, id).then(() => publisher.publishEvent(event(id), { transaction })),
      publishAndForget: (handle, id) => insert(handle, id).then(() => publisher.publishAndForget(event(id))),
      emit: (handle, id) => insert(handle, id).then(() => emitter.emit('row.saved', { id })),
      emitAsync: (handle, id) => insert(handle, id).then(() => emitter.emitAsync('row.saved', { id })),
      ...(client.insertWithHook && {
        'from a hook': (handle, id) => client.insertWithHook!(handle, id, () => parts.publish(event(id))),
      }),
    };

    /** `place` writes a row and publishes, in the way that it is told. */
    function open(
      way: Way,
      work: (handle, place: (id: string, how?: string) => Promise<unknown>) => any,
      outer?,
    ) {
      return way.run(
        async (handle) => work(handle, (id, how = 'awaited') => publishers[how](handle, id)),
        outer,
      );
    }

    /** Each event is delivered once if its row is there, and not at all if it is not. Resolves with the rows. */
    async function expectAgreement(ids: string[]) {
      await parts.drained();
      const rows = await saved();
      expect([...delivered].sort()).toEqual(rows);
      // A commit that fails has had its BEFORE_COMMIT.
      const seen = (id: string) =>
        rows.includes(id) ? phases[id] : phases[id]?.filter((it) => it !== 'BEFORE_COMMIT');
      expect(ids.map((id) => [id, seen(id)])).toEqual(
        ids.map((id) => [id, rows.includes(id) ? COMMITTED : ROLLED_BACK]),
      );
      return rows;
    }

    return {
      ...parts,
      client,
      delivered,
      phases,
      emitter,
      event,
      insert,
      saved,
      publishers,
      open,
      expectAgreement,
    };
  }

  return judge;
}
