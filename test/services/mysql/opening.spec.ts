import { once } from 'node:events';
import { type AddressInfo, createServer } from 'node:net';
import { inspect } from 'node:util';
import { describe, expect, it } from '@jest/globals';
import { parseInvocation } from '../../../lib/cli/arguments.js';
import { runCommand } from '../../../lib/cli/run-command.js';
import { calls, warnings } from '../../support/app.js';
import { listener, Parcel, range, scaled, until } from '../../support/durable.js';
import { startProxy } from '../../support/proxy.js';
import { useMysql } from './server.js';

const server = useMysql();
const DATA_RIGHTS = 'SELECT, INSERT, UPDATE, DELETE';

const cli = (url: string, ...args: string[]) => runCommand(parseInvocation(args, { DATABASE_URL: url })!);
const tables = async () => (await server.sql('SHOW TABLES')).flatMap(Object.values);

async function expectDelivery(store = {}) {
  const { publish, drained } = await server.start([listener('a')], store);
  await publish(new Parcel('works'));
  await drained();
  expect(calls.splice(0)).toEqual(['works']);
}

describe('the tables', () => {
  it('are made by instances that start together, with the schema as their prefix', async () => {
    const schema = 's'.repeat(50);
    await Promise.all(range(4).map(() => server.start([], { schema })));
    expect((await tables()).filter((name) => !name.startsWith(`${schema}_`))).toEqual([]);
    await expectDelivery({ schema, connectionString: server.url.replace('mysql:', 'mariadb:') });
  });

  it('are completed after a migration that was killed half-way', async () => {
    const statements = (await cli(server.url, 'migrate', '--print')).text.split(';');
    expect(await tables()).toEqual([]);
    await server.sql(statements.slice(0, 5).join(';'));
    await expect(server.start([], { migrate: false })).rejects.toThrow(
      /are missing.*migrate --schema nestjs_events/,
    );
    await expectDelivery();
  });

  it('can be made from the printed SQL, for a user that may only change rows', async () => {
    const connectionString = await server.userWith(DATA_RIGHTS);
    await expect(server.start([], { connectionString })).rejects.toThrow(
      /CREATE command denied.*lacks a right/,
    );
    await server.sql((await cli(connectionString, 'migrate', '--print')).text);
    expect((await cli(connectionString, 'migrate', '--print')).text).toBe('-- The schema is up to date.');
    await expectDelivery({ connectionString });
  });

  it('can be read by a user that may only read, who cannot start an app', async () => {
    await server
      .start([listener('billing', { delaySeconds: 3600 })])
      .then(({ publish }) => publish(new Parcel(1)));
    const connectionString = await server.userWith('SELECT');
    expect((await cli(connectionString, 'status')).json).toMatchObject({ delayed: 1 });
    await expect(server.start([], { connectionString })).rejects.toThrow(
      /INSERT command denied.*lacks a right/,
    );
  });

  it('are refused if a later release has upgraded them', async () => {
    await cli(server.url, 'migrate');
    await server.sql('INSERT INTO nestjs_events_version VALUES (99)');
    await expect(server.start()).rejects.toThrow('has stored format 99');
  });

  it("never include a table of the app's that has the same name", async () => {
    await server.sql('CREATE TABLE shop_history (id int)');
    await expect(server.start([], { schema: 'shop' })).rejects.toThrow(
      /table shop_history .* Choose another "schema"/,
    );
    expect(await tables()).toEqual(['shop_history']);
  });
});

describe('start-up', () => {
  it.each([
    [
      'a wrong password',
      (url: string) => `${url.replace('root@', 'root:s3cret@')}?allowPublicKeyRetrieval=true`,
      'check the user and the password',
    ],
    ['a missing database', (url: string) => `${url}_missing`, 'Create that database'],
    ['no database', (url: string) => url.replace(/\w+$/, ''), 'names no database'],
    ['a broken URL', (url: string) => url.replace('root@', 'root:s3cret#/@'), 'no valid URL'],
    ['an unknown mode of TLS', (url: string) => `${url}?ssl-mode=maybe`, 'ssl-mode=maybe is not known'],
    [
      'TLS that cannot be verified',
      (url: string) => `${url}?ssl-mode=VERIFY_IDENTITY`,
      /Turn TLS on|its CA is unknown/,
    ],
  ])('names the cure for %s, and no password', async (_, change, cure) => {
    const error = await server.start([], { connectionString: change(server.url) }).catch((thrown) => thrown);
    expect(error.message).toMatch(cure);
    expect(inspect(error)).not.toContain('s3cret');
  });

  it('takes a password from a function, and settings that override the URL', async () => {
    const connectionString = (await server.userWith(`${DATA_RIGHTS}, CREATE`)).replace('s3cret', 'wrong');
    const connection = { password: async () => 's3cret', rowsAsArray: true, charset: 'latin1' };
    await expectDelivery({ connectionString, connection });
  });

  it('waits for a server that does not answer yet', async () => {
    const proxy = await startProxy(server.url);
    proxy.stall('answers');
    const starting = server.start([], { connectionString: proxy.url, queryTimeoutSeconds: 3 });
    await until(() => warnings.length > 0);
    proxy.mend();
    await (await starting).app.close();
    await proxy.close();
    expect(warnings.splice(0)).toEqual([expect.stringContaining('does not answer')]);
  });

  it('gives up on a server that drops each connection', async () => {
    const rude = createServer((socket) => socket.destroy()).listen(0, '127.0.0.1');
    await once(rude, 'listening');
    const connectionString = `mysql://root@127.0.0.1:${(rude.address() as AddressInfo).port}/test`;
    await expect(server.start([], { connectionString, ...scaled(0.01) })).rejects.toThrow('does not answer');
    rude.close();
  });
});
