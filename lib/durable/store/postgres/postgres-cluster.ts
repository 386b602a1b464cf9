import { createHash } from 'node:crypto';
import { hostname } from 'node:os';
import { clearInterval, setInterval } from 'node:timers';
import type { Timings } from '../../timings.js';
import type { Cluster, Presence, Subscription } from '../cluster.js';
import { secondsAgo, type StoreSql } from './store-sql.js';
import { forJsonb } from '../jsonb-text.js';
import { escapeListenerId, unescapeListenerId } from '../listener-id.js';
import { HAS_KEY, listenersIn } from './delivery-sql.js';
import { toAscii } from './connection/database.js';
import type { StoreUpkeep } from './store-upkeep.js';
import type { WakeChannel } from './connection/wake-channel.js';

/** This instance's row in the table of instances, and the subscriptions of all. */
export class PostgresCluster implements Cluster {
  /** Never rejects. */
  whenRegistered: Promise<void> = Promise.resolve();
  private hasRegistered = false;
  private revision: string | undefined;
  private onWake: ((listenerIds: undefined) => void) | undefined;
  private isWorker = false;
  private keepAlive: NodeJS.Timeout | undefined;

  constructor(
    private readonly sql: StoreSql,
    private readonly instanceId: string,
    private readonly upkeep: StoreUpkeep,
    private readonly channel: WakeChannel | undefined,
    private readonly timings: Timings,
  ) {}

  get isShared(): boolean {
    return !this.upkeep.isEmbedded;
  }

  register(presence: Presence): Promise<boolean> {
    this.isWorker = presence.worked.length > 0;
    this.stayUpIfWorker();
    const registering = this.whenRegistered.then(() => this.write(presence));
    const ignore = (): void => {};
    this.whenRegistered = registering.then(ignore, ignore);
    return registering;
  }

  async stayAlive(): Promise<boolean> {
    return (await this.changeOwnRow('seen_at = now()')) > 0;
  }

  async leave(): Promise<void> {
    await this.whenRegistered;
    if (!this.hasRegistered) return;
    await this.changeOwnRow('gone = true, seen_at = now()');
    await this.upkeep.dropCopies();
  }

  async changedSubscriptions(): Promise<Subscription[] | undefined> {
    const table = `${this.sql.schema}.durable_subscription`;
    const [row] = await this.sql.read<{ revision: string; definitions: string[] }>(
      `SELECT revision, ARRAY(SELECT definition FROM ${table} ORDER BY listener, fingerprint) AS definitions FROM (
         SELECT encode(sha256(convert_to(coalesce(string_agg(fingerprint, '' ORDER BY fingerprint), ''), 'UTF8')), 'hex')
         FROM ${table}
       ) AS latest(revision) WHERE revision IS DISTINCT FROM $1::text`,
      [this.revision ?? null],
    );
    if (!row) return undefined;
    this.revision = row.revision;
    return row.definitions.map((definition) => JSON.parse(definition) as Subscription);
  }

  async isReadElsewhere(storedName: string, version: number): Promise<boolean> {
    const rows = await this.sql.read(
      `SELECT 1 FROM ${this.sql.schema}.durable_instance
       WHERE id <> $1::uuid AND (classes->>$2::text)::float8 >= $3::float8 LIMIT 1`,
      [this.instanceId, escapeListenerId(storedName), version],
    );
    return rows.length > 0;
  }

  // One statement, so that it sees a delivery that is being admitted in one state or the other.
  async heldKeys(listenerId: string, keys: readonly string[]): Promise<string[]> {
    const deliveries = `${this.sql.schema}.durable_delivery WHERE listener = $1::text`;
    const rows = await this.sql.read<{ key: string }>(
      `WITH asked AS (SELECT json_array_elements_text($2::text::json) COLLATE "C" AS name)
       SELECT name AS key FROM asked WHERE EXISTS (SELECT FROM ${deliveries} AND key = name AND ${HAS_KEY} OFFSET 0)
       UNION SELECT key FROM ${deliveries} AND state = 'incoming' AND key IN (SELECT name FROM asked)`,
      [escapeListenerId(listenerId), JSON.stringify(keys)],
    );
    return rows.map(({ key }) => key);
  }

  async orphans(): Promise<string[]> {
    const { schema } = this.sql;
    const rows = await this.sql.read<{ listener: string }>(
      `SELECT listener FROM (
         (${listenersIn(`${schema}.durable_delivery`)}) UNION SELECT listener FROM ${schema}.durable_subscription
       ) known
       WHERE listener NOT IN (
         SELECT unnest(listeners) FROM ${schema}.durable_instance WHERE NOT gone AND seen_at > ${secondsAgo(this.timings.instanceLease)})
       AND listener NOT IN (SELECT listener FROM ${schema}.durable_subscription WHERE every_instance)`,
    );
    return rows.map(({ listener }) => unescapeListenerId(listener));
  }

  wake(listenerIds: Iterable<string>): void {
    this.channel?.send(listenerIds);
  }

  /** This instance too. */
  readonly wakeAll = (): void => {
    this.onWake?.(undefined);
    this.channel?.send(undefined);
  };

  listen(onWake: (listenerIds: readonly string[] | undefined) => void): void {
    this.keepAlive = setInterval(() => {}, 2 ** 30);
    this.stayUpIfWorker();
    this.onWake = onWake;
    void this.channel?.listen(onWake);
  }

  close(): void {
    clearInterval(this.keepAlive);
    this.channel?.close();
  }

  markDead(): Promise<void> {
    return this.upkeep.markDead();
  }

  tidy(): Promise<void> {
    return this.upkeep.tidy();
  }

  sweep(): Promise<void> {
    return this.upkeep.sweep();
  }

  // A worker may have nothing else that keeps it up. A script that only publishes ends when it is done.
  private stayUpIfWorker(): void {
    if (this.isWorker) this.keepAlive?.ref();
    else this.keepAlive?.unref();
  }

  private changeOwnRow(assignments: string): Promise<number> {
    const table = `${this.sql.schema}.durable_instance`;
    return this.sql.change(`UPDATE ${table} SET ${assignments} WHERE id = ($1->>0)::uuid AND NOT gone`, [
      this.instanceId,
    ]);
  }

  // A listener has a row for each version that some instance has, so a deploy takes nothing from the old ones.
  private async write({ subscriptions, broadcasts, worked, classes }: Presence): Promise<boolean> {
    const { schema } = this.sql;
    const rows = subscriptions.map((subscription) => {
      const definition = JSON.stringify(subscription);
      const fingerprint = createHash('sha256').update(definition).digest('base64url');
      const listener = escapeListenerId(subscription.listenerId);
      return { fingerprint, listener, every_instance: subscription.everyInstance, definition };
    });
    const instance = {
      id: this.instanceId,
      host: `${toAscii(hostname())}, process ${process.pid}`,
      fingerprints: rows.map(({ fingerprint }) => fingerprint),
      listeners: rows.map(({ listener }) => listener),
      broadcasts: broadcasts.map(escapeListenerId),
      worked: Object.fromEntries(
        worked.map(({ listenerId, limits, obstacle }) => [
          escapeListenerId(listenerId),
          { ...limits, obstacle: obstacle && forJsonb(obstacle) },
        ]),
      ),
      classes: Object.fromEntries(classes.map(({ name, version }) => [escapeListenerId(name), version])),
    };
    const { present, added } = await this.sql.run<{ present: boolean; added: boolean }>(
      `WITH added AS (
         INSERT INTO ${schema}.durable_subscription SELECT fingerprint, listener, every_instance, definition, now()
         FROM jsonb_populate_recordset(NULL::${schema}.durable_subscription, $1->'rows') ORDER BY fingerprint
         ON CONFLICT DO NOTHING RETURNING 1
       ), registered AS (
         INSERT INTO ${schema}.durable_instance (id, host, fingerprints, listeners, broadcasts, worked, classes)
         SELECT id, host, fingerprints, listeners, broadcasts, worked, classes
         FROM jsonb_populate_record(NULL::${schema}.durable_instance, $1->'instance')
         ON CONFLICT (id) DO UPDATE SET seen_at = now(), gone = false, fingerprints = excluded.fingerprints,
           listeners = excluded.listeners, broadcasts = excluded.broadcasts, worked = excluded.worked,
           classes = excluded.classes
       )
       SELECT json_build_object('added', EXISTS (SELECT FROM added), 'present', EXISTS (
         SELECT FROM ${schema}.durable_instance WHERE id = ($1->'instance'->>'id')::uuid AND NOT gone))`,
      { rows, instance },
    );
    if (added) this.channel?.send(undefined);
    const wasPresent = present || !this.hasRegistered;
    this.hasRegistered = true;
    return wasPresent;
  }
}
