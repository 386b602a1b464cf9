import { groupBy } from '../../support/group-by.js';
import { AbandonedCopies } from './abandoned-copies.js';
import { LockError } from './driver/driver.js';
import { replacedSubscriptions } from './rules/departures.js';
import type { StoreContext } from './store-context.js';
import type { SubscriptionCache } from './subscription-cache.js';
import { sweepRecords } from './sweep.js';

/** The store's background work. Any number of instances may do it at once. */
export class Upkeep {
  private readonly copies: AbandonedCopies;

  constructor(
    private readonly context: StoreContext,
    private readonly subscriptions: SubscriptionCache,
    private readonly settleAbandonedHolds: () => Promise<void>,
  ) {
    this.copies = new AbandonedCopies(context.driver, subscriptions);
  }

  /** For a store that is not shared. Whoever had it before has gone, so there is no need to wait for a heartbeat. */
  async forgetEarlierProcesses(): Promise<void> {
    const { records } = this.context.driver;
    await records.update('instance', {}, { gone: true });
    await this.dropCopies();
    await records.delete('instance', {});
  }

  /** Gives up the holds and the instances whose lease has run out. */
  async markDead(): Promise<void> {
    const { driver, timings } = this.context;
    await this.settleAbandonedHolds();
    if (!driver.isShared) return;
    const seenAt = { below: (await driver.now()) - timings.instanceLease * 1000 };
    await driver.records.update('instance', { gone: false, seenAt }, { gone: true });
  }

  /** Clears up after the instances that have gone, and frees keys that have stalled. */
  async tidy(): Promise<void> {
    await this.endReplacedSubscriptions();
    await this.dropCopies();
    await this.unblockStalledKeys();
  }

  dropCopies(): Promise<void> {
    return this.copies.drop();
  }

  /** Deletes what is no longer needed. */
  async sweep(): Promise<void> {
    await sweepRecords(this.context);
    await this.context.driver.sweep();
  }

  private async endReplacedSubscriptions(): Promise<void> {
    const { driver, timings } = this.context;
    const known = await this.subscriptions.read();
    if (new Set(known.map(({ listener }) => listener)).size === known.length) return;
    const subscriptions = await driver.records.read('subscription', {});
    const { now, rows } = await driver.records.read('instance', {});
    const replaced = replacedSubscriptions(subscriptions.rows, rows, now - timings.instanceMemory * 1000);
    const oneOf = replaced.map(({ fingerprint }) => fingerprint);
    if (oneOf.length > 0)
      await driver.records.delete('subscription', { fingerprint: { oneOf } }, oneOf.length);
  }

  // A key stalls if its first delivery is deleted by hand, or goes while the next is locked.
  private async unblockStalledKeys(): Promise<void> {
    const { queries, deliveries } = this.context.driver;
    for (const [listener, stalled] of groupBy(await queries.stalledKeys(), (each) => each.listener)) {
      const keys = stalled.map(({ key, instance }) => ({ key, instance }));
      await deliveries.apply({ listener, isExclusive: true, keys }).catch((error: unknown) => {
        if (!(error instanceof LockError)) throw error;
      });
    }
  }
}
