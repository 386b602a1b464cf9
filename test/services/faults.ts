import { afterAll, expect, it } from '@jest/globals';
import { byKey } from '../brokers/behaviour.js';
import { startChild } from '../support/child.js';
import { range, until } from '../support/durable.js';
import { Postgres, query } from '../support/postgres.js';
import { startProxy } from '../support/proxy.js';
import { DELIVERIES } from '../support/tables.js';

const KEYS = 100;
/** Each fault gets this many orders of its own. */
const SHARE = 400;
const PASSING_ERROR = 'A passing error';

export interface FaultyBroker {
  /** A function of `nestjs-context-events/brokers`, and its options as JSON. It is asked for each instance. */
  transport(): { name: string; options: object };
  /** Each strikes while events are on their way, and leaves the broker able to recover. */
  faults: Record<string, () => Promise<unknown>>;
}

/** One of the two processes of a service. See test/fixtures/broker-service.js. */
class Instance {
  process!: ReturnType<typeof startChild>;

  constructor(
    private readonly role: string,
    private settings: object,
  ) {}

  /** When its transport last gave it a message. */
  get tookAt(): number {
    return Number(
      this.process
        .output()
        .match(/(?<=^took )\d+/gm)
        ?.at(-1) ?? 0,
    );
  }

  /** Its last logs, without the errors that the test asks for. */
  describe(): string {
    const lines = this.process.output().split('\n');
    const logs = lines.filter((line) => /\[ApplicationEvents]/.test(line) && !line.includes(PASSING_ERROR));
    const took = this.tookAt ? `, which last took a message ${Date.now() - this.tookAt} ms ago` : '';
    return [`A process of ${this.role}${took}:`, ...logs.slice(-8)].join('\n');
  }

  async start(): Promise<void> {
    this.process = startChild('broker-service.js', [JSON.stringify({ role: this.role, ...this.settings })]);
    await this.process.printed('up\n');
  }

  async restart(signal: NodeJS.Signals, changes: object = {}): Promise<void> {
    this.process.child.kill(signal);
    expect((await this.process.exited).signal).toBe(signal);
    this.settings = { ...this.settings, ...changes };
    await this.start();
  }
}

const countOf = async (url: string, table: string) =>
  Number((await query(url, `SELECT count(*) FROM ${table}`))[0].count);

/** What a service has done, and what waits in its store. An event that is in neither store is with the broker, or lost. */
async function describeStore(service: string, url: string, table: string): Promise<string> {
  try {
    const groups = await query(
      url,
      `SELECT format('%s: %s %s, with up to %s attempts, the first due in %s s', listener, count(*), state,
         max(attempts), round(extract(epoch FROM min(due_at) - now()))) AS line
       FROM ${DELIVERIES} GROUP BY listener, state ORDER BY listener, state`,
    );
    const deliveries = groups.map(({ line }) => line).join('\n') || 'No delivery waits.';
    return `The database of ${service} has ${await countOf(url, table)} ${table}.\n${deliveries}`;
  } catch (error) {
    return `The database of ${service} cannot be read: ${String(error)}`;
  }
}

/** A shop and its billing, with two processes and a database each. An in-line listener fails now and then. */
export function describeFaults(broker: FaultyBroker) {
  const servers = [new Postgres(), new Postgres()];
  let proxies: Awaited<ReturnType<typeof startProxy>>[] = [];
  afterAll(() =>
    Promise.all([...proxies.map((each) => each.close()), ...servers.map((each) => each.destroy())]),
  );

  it('loses, doubles and reorders nothing while processes, databases and the broker fail', async () => {
    await Promise.all(servers.map((server) => server.create()));
    const [shop, billing] = await Promise.all(servers.map((server) => server.database()));
    await query(shop, 'CREATE TABLE orders (id int PRIMARY KEY)');
    await query(shop, 'CREATE TABLE allowed AS SELECT 0 AS below, false AS has_gifts');
    await query(billing, 'CREATE TABLE invoices (place serial, order_id text, is_gift boolean)');
    proxies = await Promise.all([startProxy(billing), startProxy(billing)]);
    const create = (role: string, settings: object) =>
      new Instance(role, { transport: broker.transport(), keys: KEYS, ...settings });
    const receivers = proxies.map(({ url }) => create('billing', { url }));
    const senders = [0, 1].map((half) => create('shop', { url: shop, half }));
    await Promise.all(receivers.map((each) => each.start()));
    await Promise.all(senders.map((each) => each.start()));

    let allowed = 0;
    const allowMore = () => query(shop, 'UPDATE allowed SET below = $1', [(allowed += SHARE)]);
    const allInvoiced = () => until(async () => (await countOf(billing, 'invoices')) >= allowed, 120);
    const readerFirst = () => receivers.toSorted((one, other) => other.tookAt - one.tookAt);
    const crash = (server: Postgres) => () => server.stop('SIGQUIT').then(() => server.start());
    const faults: FaultyBroker['faults'] = {
      'a sender is killed': () => senders[0].restart('SIGKILL'),
      'the reader is killed': () => readerFirst()[0].restart('SIGKILL'),
      async 'a rolling deploy adds a type'() {
        const [reader, standby] = readerFirst();
        await standby.restart('SIGTERM', { hasGifts: true });
        await query(shop, 'UPDATE allowed SET has_gifts = true');
        await allowMore().then(allInvoiced);
        await reader.restart('SIGTERM', { hasGifts: true });
      },
      async 'the reader freezes'() {
        const { child } = readerFirst()[0].process;
        child.kill('SIGSTOP');
        await allowMore().then(allInvoiced);
        child.kill('SIGCONT');
      },
      async 'the reader loses its database'() {
        const proxy = proxies[receivers.indexOf(readerFirst()[0])];
        proxy.stall('requests');
        await allowMore().then(allInvoiced);
        proxy.mend();
      },
      "the shop's database crashes": crash(servers[0]),
      "billing's database crashes": crash(servers[1]),
      ...broker.faults,
    };

    const instances = [...receivers, ...senders];
    let stage = 'start-up';
    try {
      for (const [name, fault] of Object.entries(faults)) {
        const invoiced = await countOf(billing, 'invoices');
        await allowMore();
        await until(async () => (await countOf(shop, 'orders')) > allowed - 0.7 * SHARE);
        await until(async () => (await countOf(billing, 'invoices')) > invoiced, 120);
        stage = name;
        await fault();
      }
      await allowMore().then(allInvoiced);
      // A repeat could still be on its way.
      for (const url of [shop, billing]) await until(async () => (await countOf(url, DELIVERIES)) === 0);
    } catch (cause) {
      const report = [
        `It has stalled after "${stage}", with ${allowed} orders allowed.`,
        await describeStore('shop', shop, 'orders'),
        await describeStore('billing', billing, 'invoices'),
        ...instances.map((each) => each.describe()),
      ];
      throw new Error(report.join('\n\n'), { cause });
    }

    const invoices = await query(billing, 'SELECT order_id, is_gift FROM invoices ORDER BY place');
    const ordered = range(allowed).map((number) => `${number % KEYS}/${number}`);
    expect(byKey(invoices.map((row) => row.order_id))).toEqual(byKey(ordered));
    expect(invoices.some((row) => row.is_gift)).toBe(true);
    expect(receivers.map(({ process }) => process.output()).join()).toContain(PASSING_ERROR);
    expect(instances.map(({ process }) => process.child.exitCode)).toEqual([null, null, null, null]);
  }, 900_000);
}
