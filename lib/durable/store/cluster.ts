import { createHash } from 'node:crypto';
import { hostname } from 'node:os';
import { clearInterval, setInterval } from 'node:timers';
import type { Driver } from './driver/driver.js';
import type { Records } from './driver/records.js';
import { forJsonb } from './jsonb-text.js';
import { escapeListenerId, unescapeListenerId } from './listener-id.js';
import type { Presence, Subscription } from './presence.js';
import { SCHEDULE_CHANGES } from './rules/schedule-changes.js';
import { readRunning } from './running-instances.js';
import type { StoreContext } from './store-context.js';
import type { SubscriptionCache } from './subscription-cache.js';
import type { Upkeep } from './upkeep.js';

type OnWake = (listenerIds: readonly string[] | undefined) => void;

/** This instance among those that share the store. */
export class Cluster {
  /** Never rejects. */
  whenRegistered: Promise<void> = Promise.resolve();
  private readonly driver: Driver;
  private startedAt: number | undefined;
  private lastSeen: readonly Records['subscription'][] | undefined;
  private onWake: OnWake | undefined;
  private isWorker = false;
  private keepAlive: NodeJS.Timeout | undefined;

  constructor(
    private readonly context: StoreContext,
    private readonly subscriptions: SubscriptionCache,
    private readonly upkeep: Upkeep,
  ) {
    this.driver = context.driver;
  }

  /** False if the store serves one process, which then has nobody to wait for or to hear from. */
  get isShared(): boolean {
    return this.driver.isShared;
  }

  /** False if this instance had been given up for dead, and so has missed broadcasts. */
  register(presence: Presence): Promise<boolean> {
    this.isWorker = presence.worked.length > 0;
    this.stayUpIfWorker();
    const registering = this.whenRegistered.then(() => this.write(presence));
    const ignore = (): void => {};
    this.whenRegistered = registering.then(ignore, ignore);
    return registering;
  }

  /** False if it has to register again. */
  async stayAlive(): Promise<boolean> {
    return this.changeOwnRecord({ seenAt: await this.driver.now() });
  }

  async leave(): Promise<void> {
    await this.whenRegistered;
    if (this.startedAt === undefined) return;
    await this.changeOwnRecord({ gone: true, seenAt: await this.driver.now() });
    await this.upkeep.dropCopies();
  }

  /** Those of all instances, or nothing if they are as at the last call. */
  async changedSubscriptions(): Promise<Subscription[] | undefined> {
    const records = await this.subscriptions.read();
    if (records === this.lastSeen) return undefined;
    this.lastSeen = records;
    return records.map(({ definition }) => JSON.parse(definition) as Subscription);
  }

  /** Whether another instance that runs, or ran a moment ago, has this version of a class. */
  async isReadElsewhere(storedName: string, version: number): Promise<boolean> {
    const name = escapeListenerId(storedName);
    const { rows } = await this.driver.records.read('instance', {});
    return rows.some(({ id, classes }) => id !== this.context.instanceId && (classes[name] ?? -1) >= version);
  }

  /** Those of the stored keys of which the listener has a delivery, whichever instance wrote it. */
  heldKeys(listenerId: string, keys: readonly string[]): Promise<string[]> {
    return this.driver.queries.keysInUse(escapeListenerId(listenerId), keys);
  }

  /** The listeners that may have deliveries, and that no running instance has. */
  async orphans(): Promise<string[]> {
    const subscriptions = await this.subscriptions.read();
    const orphans = new Set(await this.driver.queries.listeners());
    for (const { listener } of subscriptions) orphans.add(listener);
    for (const { listener, everyInstance } of subscriptions) if (everyInstance) orphans.delete(listener);
    for (const { listeners } of await readRunning(this.context))
      for (const listener of listeners) orphans.delete(listener);
    orphans.delete(SCHEDULE_CHANGES);
    return Array.from(orphans, unescapeListenerId);
  }

  /** Tells the other instances to look now. It may be lost. */
  wake(listenerIds: Iterable<string>): void {
    this.driver.channel?.send(listenerIds);
  }

  /** Tells all instances, this one too, that anything may have changed. */
  readonly wakeAll = (): void => {
    this.onWake?.(undefined);
    this.driver.channel?.send(undefined);
  };

  /** Calls back, with no ids if anything may have changed, until the store closes. */
  listen(onWake: OnWake): void {
    this.keepAlive = setInterval(() => {}, 2 ** 30);
    this.stayUpIfWorker();
    this.onWake = onWake;
    this.driver.channel?.listen(onWake);
  }

  close(): void {
    clearInterval(this.keepAlive);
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

  /** False if this instance has been given up. */
  private async changeOwnRecord(values: Partial<Records['instance']>): Promise<boolean> {
    const own = { id: this.context.instanceId, gone: false };
    return (await this.driver.records.update('instance', own, values)) > 0;
  }

  // A listener has a subscription for each version that some instance has, so a deploy takes nothing from the old ones.
  // The instance is written first, or another might take its subscriptions for those of nobody.
  private async write(presence: Presence): Promise<boolean> {
    const { records, channel } = this.driver;
    const now = await this.driver.now();
    const subscriptions = presence.subscriptions.map((each) => subscriptionRecord(each, now));
    const values = { ...describeInstance(presence, subscriptions), seenAt: now };
    const isFirst = this.startedAt === undefined;
    const wasPresent = !isFirst && (await this.changeOwnRecord(values));
    if (!wasPresent) {
      const startedAt = this.startedAt ?? now;
      await records.put('instance', [{ ...values, id: this.context.instanceId, startedAt, gone: false }]);
      this.startedAt = startedAt;
    }
    if ((await records.add('subscription', subscriptions)) > 0) channel?.send(undefined);
    return isFirst || wasPresent;
  }
}

function subscriptionRecord(subscription: Subscription, firstSeen: number): Records['subscription'] {
  const definition = JSON.stringify(subscription);
  return {
    fingerprint: createHash('sha256').update(definition).digest('base64url'),
    listener: escapeListenerId(subscription.listenerId),
    everyInstance: subscription.everyInstance,
    definition,
    firstSeen,
  };
}

function describeInstance(
  { broadcasts, worked, classes }: Presence,
  subscriptions: readonly Records['subscription'][],
): Omit<Records['instance'], 'id' | 'startedAt' | 'seenAt' | 'gone'> {
  return {
    // In ASCII, which a database of any encoding takes.
    host: `${hostname().replace(/[^ -~]/g, '?')}, process ${process.pid}`,
    fingerprints: subscriptions.map(({ fingerprint }) => fingerprint),
    listeners: subscriptions.map(({ listener }) => listener),
    broadcasts: broadcasts.map(escapeListenerId),
    worked: Object.fromEntries(
      worked.map(({ listenerId, limits, obstacle }) => [
        escapeListenerId(listenerId),
        { ...limits, obstacle: obstacle && forJsonb(obstacle) },
      ]),
    ),
    classes: Object.fromEntries(classes.map(({ name, version }) => [escapeListenerId(name), version])),
  };
}
