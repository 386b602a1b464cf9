import { expect, it, jest } from '@jest/globals';
import pg from 'pg';
import { query } from '../support/postgres.js';
import { useJudge } from './judge.js';
import { clients } from './ways.js';

const judge = useJudge();

it.each(Object.keys(clients))(
  'rejects in each way of %s, and goes on, when the server ends the connection just before the commit',
  async (library) => {
    // Some libraries leave the errors of a borrowed client to the app.
    const connect = Reflect.get(pg.Client.prototype, 'connect');
    jest.spyOn(pg.Client.prototype, 'connect').mockImplementation(function (...args) {
      return connect.apply(
        this.on('error', () => {}),
        args,
      );
    });
    // Knex tells the console of each lost connection.
    jest.spyOn(console, 'log').mockImplementation(() => {});
    const { client, open, multicaster, drained, delivered, saved } = await judge.start(library);
    const terminate = `SELECT pg_terminate_backend(pid, 5000) FROM pg_stat_activity
      WHERE datname = current_database() AND state = 'idle in transaction' AND query LIKE '%doomed%'`;
    multicaster.on('row.saved', ({ id }: any) => id === 'doomed' && query(judge.url, terminate), {
      phase: 'BEFORE_COMMIT',
      id: 'terminator',
    });
    const kept: string[] = [];
    for (const [name, way] of Object.entries(client.transactions)) {
      await expect(open(way, (_, place) => place('doomed'))).rejects.toThrow();
      await open(way, (_, place) => place(name));
      kept.push(name);
    }
    await drained();
    expect([await saved(), delivered.sort()]).toEqual([kept.sort(), kept]);
  },
);
