// What takes a trigger in PostgreSQL to see.
import { expect, it } from '@jest/globals';
import { OnApplicationEvent } from 'nestjs-context-events';
import { DeliveryFailed } from 'nestjs-context-events/durable';
import { useStores } from '../behaviour/stores.js';
import { calls, expectErrors, fail } from '../support/app.js';
import { listener, Parcel, until } from '../support/durable.js';
import { DELIVERIES } from '../support/tables.js';

const { server, start } = useStores();

class Alerts {
  @OnApplicationEvent(DeliveryFailed, { id: 'alerts', durable: true }) hear(failed: DeliveryFailed) {
    calls.push(failed);
  }
}

it('DeliveryFailed is stored in the same commit as the failure', async () => {
  expectErrors(/refused by the test/);
  const { publish, publications, settled, failures } = await start('PostgreSQL', [
    listener('a', { retries: 0 }, () => fail('down')),
    Alerts,
  ]);
  await server.sql(`
      CREATE SEQUENCE refusals;
      CREATE FUNCTION refuse() RETURNS trigger LANGUAGE plpgsql
        AS $$ BEGIN PERFORM nextval('public.refusals'); RAISE 'refused by the test'; END $$;
      CREATE TRIGGER refuse BEFORE INSERT ON ${DELIVERIES} FOR EACH ROW WHEN (NEW.listener = 'alerts') EXECUTE FUNCTION refuse()`);
  await publish(new Parcel(1));
  await until(async () => (await server.sql('SELECT last_value FROM refusals'))[0].last_value >= 2);
  expect(await publications.list()).toMatchObject([{ listenerId: 'a', state: 'active' }]);

  await server.sql(`DROP TRIGGER refuse ON ${DELIVERIES}`);
  await settled();
  expect([calls.length, failures.length, (await publications.counts()).failed]).toEqual([1, 1, 1]);
});

it('deletes expired records and old activity, in steps of a bounded size', async () => {
  await (await start('PostgreSQL', [])).app.close();
  await server.sql(`
    SET search_path = nestjs_events;
    INSERT INTO durable_history (id, published_at, delivered_at, expires_at, attempts, listener, event_name)
    SELECT gen_random_uuid(), now(), now(), now() + CASE WHEN n = 0 THEN interval '1 hour' ELSE '-1 hour' END, 1, 'a', 'x'
    FROM generate_series(0, 12000) n;
    INSERT INTO durable_activity (minute, listener, delivered, errors, total_ms)
    VALUES (now() - interval '25 hours', 'a', 1, 0, 1), (now() - interval '23 hours', 'a', 1, 0, 1);
    CREATE TABLE public.steps (rows int);
    CREATE FUNCTION public.note() RETURNS trigger LANGUAGE plpgsql
      AS $$ BEGIN INSERT INTO public.steps SELECT count(*) FROM gone HAVING count(*) > 0; RETURN NULL; END $$;
    CREATE TRIGGER note AFTER DELETE ON durable_history REFERENCING OLD TABLE AS gone EXECUTE FUNCTION public.note()`);
  await start('PostgreSQL', []);
  const rowsIn = async (table: string) => (await server.sql(`SELECT FROM nestjs_events.${table}`)).length;
  await until(async () => (await rowsIn('durable_activity')) === 1);
  expect(await rowsIn('durable_history')).toBe(1);
  expect(await server.sql('SELECT rows FROM steps')).toEqual([
    { rows: 5000 },
    { rows: 5000 },
    { rows: 2000 },
  ]);
});
