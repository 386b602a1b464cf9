import { piecesOf } from '../../support/pieces.js';
import { type Driver, LockError } from './driver/driver.js';
import { unescapeListenerId } from './listener-id.js';
import { type Audience, audienceOf, droppedCopies, isUnheard } from './rules/departures.js';
import { admissionGuard } from './store-context.js';
import type { SubscriptionCache } from './subscription-cache.js';

const BATCH = 1000;

/** Clears away the deliveries of `everyInstance` listeners that no instance will take. */
export class AbandonedCopies {
  constructor(
    private readonly driver: Driver,
    private readonly subscriptions: SubscriptionCache,
  ) {}

  /** An instance that has gone keeps its `broadcasts` until its copies have been dropped. */
  async drop(): Promise<void> {
    const { records } = this.driver;
    const gone = (await records.read('instance', { gone: true })).rows;
    const departed = new Set(gone.flatMap(({ broadcasts }) => broadcasts));
    const unfinished = new Set<string>();
    for (const listener of new Set([...departed, ...(await this.withNoReceiver())])) {
      try {
        if (departed.has(listener)) await this.outdateAdmissions(listener);
        if (!(await this.dropOf(listener))) unfinished.add(listener);
      } catch (error) {
        if (!(error instanceof LockError)) throw error;
        unfinished.add(listener);
      }
    }
    for (const { id, broadcasts } of gone) {
      const left = broadcasts.filter((listener) => unfinished.has(listener));
      if (left.length < broadcasts.length)
        await records.update('instance', { id, gone: true }, { broadcasts: left });
    }
  }

  private async withNoReceiver(): Promise<string[]> {
    const broadcast = (await this.subscriptions.read()).filter(({ everyInstance }) => everyInstance);
    if (broadcast.length === 0) return [];
    const { rows } = await this.driver.records.read('instance', { gone: false });
    const received = new Set(rows.flatMap(({ broadcasts }) => broadcasts));
    return broadcast.map(({ listener }) => listener).filter((listener) => !received.has(listener));
  }

  // An admission that is under way may still make copies for the instance that has gone. If the guard is
  // outdated, somebody else has just passed it, which does as well.
  private async outdateAdmissions(listener: string): Promise<void> {
    const { deliveries } = this.driver;
    const { name, version, value } = await deliveries.readGuard(admissionGuard(listener));
    await deliveries.apply({ listener, isExclusive: true, guard: { name, version, value } });
  }

  /** False if some are left for the next time. */
  private async dropOf(listener: string): Promise<boolean> {
    const { deliveries } = this.driver;
    for (const ids of piecesOf(await this.findAbandoned(listener), BATCH)) {
      const { rows } = await deliveries.readRows(listener, ids);
      // Read after the rows, so that none of them is for an instance that has just come.
      const changes = droppedCopies(rows, await this.readAudience(listener));
      if (changes.length === 0) continue;
      const { verdicts } = await deliveries.apply({ listener, isExclusive: true, changes });
      if (verdicts.some((verdict) => verdict !== 'done')) return false;
    }
    return true;
  }

  /** Oldest first, so that those which are admitted again keep their order. */
  private async findAbandoned(listener: string): Promise<string[]> {
    const audience = await this.readAudience(listener);
    const found = new Set<string>();
    for await (const { instance, ids } of this.driver.queries.find({
      listenerId: unescapeListenerId(listener),
    })) {
      const isAbandoned = instance ? !audience.receivers.has(instance) : isUnheard(audience);
      if (isAbandoned) for (const id of ids) found.add(id);
    }
    return [...found].sort();
  }

  private async readAudience(listener: string): Promise<Audience> {
    const subscriptions = await this.subscriptions.read();
    const { rows } = await this.driver.records.read('instance', { gone: false });
    return audienceOf(listener, subscriptions, rows);
  }
}
