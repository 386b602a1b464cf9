import { createHash } from 'node:crypto';
import { clearInterval, setInterval } from 'node:timers';
import type { Cluster, Presence, Subscription } from '../event-store.js';
import type { Database } from './connection/database.js';
import { escapeListenerId, ourQueues, unescapeListenerId } from './queue-name.js';
import { LEASE, type StoreUpkeep } from './store-upkeep.js';
import type { WakeChannel } from './connection/wake-channel.js';

/** This instance's row in the table of instances, and the subscriptions of all. */
export class PostgresCluster implements Cluster {
  /** Never rejects. */
  whenRegistered: Promise<void> = Promise.resolve();
  private hasRegistered = false;
  private revision: string | undefined;
  private keepAlive: NodeJS.Timeout | undefined;

  constructor(
    private readonly database: Database,
    private readonly schema: string,
    private readonly instanceId: string,
    private readonly upkeep: StoreUpkeep,
    private readonly channel: WakeChannel | undefined,
  ) {}

  register(presence: Presence): Promise<boolean> {
    const registering = this.whenRegistered.then(() => this.write(presence));
    const ignore = (): void => {};
    this.whenRegistered = registering.then(ignore, ignore);
    return registering;
  }

  async stayAlive(): Promise<boolean> {
    const rows = await this.database.query(
      `UPDATE ${this.schema}.durable_instance SET seen_at = now() WHERE id = $1::uuid AND NOT gone RETURNING 1`,
      [this.instanceId],
    );
    return rows.length > 0;
  }

  async leave(): Promise<void> {
    await this.whenRegistered;
    if (!this.hasRegistered) return;
    await this.database.query(
      `UPDATE ${this.schema}.durable_instance SET gone = true, seen_at = now() WHERE id = $1::uuid`,
      [this.instanceId],
    );
    await this.upkeep.dropBroadcasts();
  }

  async changedSubscriptions(): Promise<Subscription[] | undefined> {
    const table = `${this.schema}.durable_subscription`;
    const [row] = await this.database.query<{ revision: string; definitions: string[] }>(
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
    const rows = await this.database.query(
      `SELECT 1 FROM ${this.schema}.durable_instance
       WHERE id <> $1::uuid AND (classes->>$2::text)::float8 >= $3::float8 LIMIT 1`,
      [this.instanceId, escapeListenerId(storedName), version],
    );
    return rows.length > 0;
  }

  async orphans(): Promise<string[]> {
    const { schema } = this;
    const rows = await this.database.query<{ listener: string }>(
      `SELECT listener FROM (
         SELECT listener FROM ${ourQueues(schema)} q UNION SELECT listener FROM ${schema}.durable_subscription
       ) known
       WHERE listener NOT IN (
         SELECT unnest(listeners) FROM ${schema}.durable_instance WHERE NOT gone AND seen_at > now() - ${LEASE})
       AND listener NOT IN (SELECT listener FROM ${schema}.durable_subscription WHERE every_instance)`,
    );
    return rows.map(({ listener }) => unescapeListenerId(listener));
  }

  wake(listenerIds: Iterable<string>): void {
    this.channel?.send(listenerIds);
  }

  listen(onWake: (listenerIds: readonly string[] | undefined) => void): void {
    // A process with nothing but durable listeners is a worker, and has to stay up.
    this.keepAlive = setInterval(() => {}, 2 ** 30);
    void this.channel?.listen(onWake);
  }

  close(): void {
    clearInterval(this.keepAlive);
    this.channel?.close();
  }

  supervise(): Promise<void> {
    return this.upkeep.supervise();
  }

  sweep(): Promise<void> {
    return this.upkeep.sweep();
  }

  // A listener has a row for each form in which some instance has it, so a deploy takes nothing from the old ones.
  private async write({ subscriptions, broadcasts, classes }: Presence): Promise<boolean> {
    const { schema } = this;
    const rows = subscriptions.map((subscription) => {
      const definition = JSON.stringify(subscription);
      const fingerprint = createHash('sha256').update(definition).digest('base64url');
      const listener = escapeListenerId(subscription.listenerId);
      return { fingerprint, listener, every_instance: subscription.everyInstance, definition };
    });
    const versions = Object.fromEntries(
      classes.map(({ name, version }) => [escapeListenerId(name), version]),
    );
    const queues = subscriptions
      .filter(({ everyInstance }) => !everyInstance)
      .map(({ listenerId, hasKey }) => `${hasKey ? 'keyed' : 'plain'}/${escapeListenerId(listenerId)}`);
    await this.database.query(`SELECT ${schema}.durable_create_queues($1::text[])`, [queues.sort()]);
    const [result] = await this.database.query<{ present: boolean; added: boolean }>(
      `WITH given AS (
         SELECT * FROM jsonb_populate_recordset(NULL::${schema}.durable_subscription, $2::text::jsonb)
       ), added AS (
         INSERT INTO ${schema}.durable_subscription SELECT * FROM given ORDER BY fingerprint
         ON CONFLICT DO NOTHING RETURNING 1
       ), registered AS (
         INSERT INTO ${schema}.durable_instance (id, fingerprints, listeners, broadcasts, classes)
         VALUES ($1::uuid, ARRAY(SELECT fingerprint FROM given), ARRAY(SELECT listener FROM given), $3::text[], $4::text::jsonb)
         ON CONFLICT (id) DO UPDATE SET seen_at = now(), gone = false, fingerprints = excluded.fingerprints,
           listeners = excluded.listeners, broadcasts = excluded.broadcasts, classes = excluded.classes
       )
       SELECT EXISTS (SELECT FROM ${schema}.durable_instance WHERE id = $1::uuid AND NOT gone) AS present,
         EXISTS (SELECT FROM added) AS added`,
      [this.instanceId, JSON.stringify(rows), broadcasts.map(escapeListenerId), JSON.stringify(versions)],
    );
    if (result!.added) this.channel?.send(undefined);
    const wasPresent = result!.present || !this.hasRegistered;
    this.hasRegistered = true;
    return wasPresent;
  }
}
