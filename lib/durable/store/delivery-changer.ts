import { setTimeout as sleep } from 'node:timers/promises';
import { piecesOf } from '../../support/pieces.js';
import type { EventState } from '../stored-events.js';
import { AHEAD_MS } from '../timings.js';
import type { DeliveryBatch, DeliveryFilter } from './delivery-admin.js';
import type { Answer, Change, Request, Verdict } from './driver/changes.js';
import { type Driver, LockError } from './driver/driver.js';
import { escapeListenerId } from './listener-id.js';
import { Results } from './results.js';
import { knownListener } from './rules/listener-views.js';
import { cancelled, hurried, madeDue, type OperatorRule } from './rules/operator-changes.js';
import { readRunning } from './running-instances.js';
import { noteCancelledTicks } from './schedule-views.js';
import { admissionGuard, limitsGuard, type StoreContext } from './store-context.js';
import { schedulesGuard } from './ticks.js';

/** Small enough that the listener's workers hardly wait for a batch. */
const BATCH = 1000;
/** A worker soon gives up on a lock and comes back later. An operator would rather wait. */
const PATIENCE_MS = 10_000;

/** What an operator does to a store. Deliveries that somebody else has locked are left as they are, and not counted. */
export class DeliveryChanger {
  private readonly driver: Driver;

  constructor(
    private readonly context: StoreContext,
    /** Tells the workers of all instances to look. */
    private readonly wake: () => void,
  ) {
    this.driver = context.driver;
  }

  /** Newest first, so that a cancel does not meet the deliveries whose keys it has freed, or chase new ones. */
  find(filter: DeliveryFilter): AsyncIterable<DeliveryBatch> | Iterable<DeliveryBatch> {
    return this.driver.queries.find(filter);
  }

  /** Keeps a text for all instances, for at least that long. */
  async keepQuestionPart(id: string, part: number, text: string, seconds: number): Promise<void> {
    const expiresAt = (await this.driver.now()) + seconds * 1000;
    await this.driver.records.put('question', [{ id, part, expiresAt, deliveries: text }]);
  }

  async questionPart(id: string, part: number): Promise<string | undefined> {
    return (await this.driver.records.read('question', { id, part })).rows[0]?.deliveries;
  }

  /** Changes only delayed, retrying and failed deliveries. */
  runNow(filter: DeliveryFilter): Promise<number> {
    return this.changeAll(only(['delayed', 'retrying', 'failed'], filter), madeDue);
  }

  /** Leaves active deliveries. */
  cancel(filter: DeliveryFilter): Promise<number> {
    return this.changeAll(only(['blocked', 'waiting', 'delayed', 'retrying', 'failed'], filter), cancelled);
  }

  /** Cancels one delivery in any state. False if it has ended already, or is unknown. */
  async abort(id: string): Promise<boolean> {
    const isAborted = await new Results(this.context).abort(id);
    if (isAborted) this.wake();
    return isAborted;
  }

  /** Makes the debounced and the postponed deliveries of these listeners due, and no others. For tests. */
  async hurry(listenerIds: readonly string[]): Promise<void> {
    const { skipsWaits } = this.context;
    for (const listenerId of listenerIds) {
      const listener = escapeListenerId(listenerId);
      if (skipsWaits) await this.forgetStarts(listener);
      // An incoming delivery may be about to replace a debounced one.
      const incoming = await this.driver.deliveries.readIncoming(listener, 1, []);
      if (incoming.rows.length === 0)
        await this.changeAll({ listenerId, states: ['delayed', 'retrying'] }, hurried);
    }
    if (skipsWaits) this.wake();
  }

  /** No attempt of these listeners begins once this has resolved. */
  async pause(listenerIds: readonly string[]): Promise<void> {
    const listeners = listenerIds.map(escapeListenerId);
    await this.driver.records.add(
      'pause',
      listeners.map((listener) => ({ listener })),
    );
    // A claim that has not seen the pause ends before an exclusive request begins.
    for (const listener of listeners) await this.applyAlone({ listener });
    // What a worker has claimed ahead, it begins or gives back within this time.
    await sleep(AHEAD_MS);
  }

  async resume(listenerIds: readonly string[]): Promise<void> {
    await this.driver.records.delete('pause', { listener: { oneOf: listenerIds.map(escapeListenerId) } });
    this.wake();
  }

  /** Ends the listener's subscription, its schedules and its pause, unless a running instance has it. Says if it did. */
  async unsubscribe(listenerId: string): Promise<boolean> {
    const { records, deliveries } = this.driver;
    const listener = escapeListenerId(listenerId);
    // While an instance has the listener all its versions stay, or publishers would drop the events of one that restarts.
    const running = await readRunning(this.context, this.context.timings.seenJustNow);
    if (running.some(({ listeners }) => listeners.includes(listener))) return false;
    for (const table of ['subscription', 'schedule', 'groupRate', 'pause'] as const)
      await records.delete(table, { listener });
    for (const guardOf of [admissionGuard, limitsGuard, schedulesGuard])
      await deliveries.dropGuard(guardOf(listener));
    return true;
  }

  /** Deletes every delivery, active ones too, and all subscriptions, instances, pauses and records. */
  empty(): Promise<void> {
    return this.driver.empty();
  }

  private async forgetStarts(listener: string): Promise<void> {
    const { records, deliveries } = this.driver;
    const { queue } = knownListener(
      listener,
      (await records.read('subscription', { listener })).rows,
    ).options;
    await records.delete('groupRate', { listener });
    for (const name of new Set([limitsGuard(listener), limitsGuard(listener, queue)])) {
      const { version, value } = await deliveries.readGuard<object>(name);
      if (value)
        await this.applyAlone({ listener, guard: { name, version, value: { ...value, starts: {} } } });
    }
  }

  private async changeAll(filter: DeliveryFilter, rule: OperatorRule): Promise<number> {
    if (filter.states?.length === 0) return 0;
    const { listenerId, instance, ids } = filter;
    const batches = ids && listenerId !== undefined ? [{ listenerId, instance, ids }] : this.find(filter);
    let count = 0;
    try {
      for await (const found of batches) {
        for (const piece of piecesOf(found.ids, BATCH))
          count += await this.changeBatch(filter, { ...found, ids: piece }, rule);
      }
      return count;
    } finally {
      // Not after each batch, since every worker would then queue for the listener. Meanwhile the polls go on.
      if (count > 0) this.wake();
    }
  }

  // The filter is asked again with each read, since a worker may have moved a delivery on.
  private async changeBatch(
    filter: DeliveryFilter,
    batch: DeliveryBatch,
    rule: OperatorRule,
  ): Promise<number> {
    const { listenerId, instance } = batch;
    const listener = escapeListenerId(listenerId);
    let { ids } = batch;
    let count = 0;
    while (ids.length > 0) {
      const page = await this.driver.queries.list({ ...filter, listenerId, instance, ids }, { limit: BATCH });
      const changes = page.rows.flatMap((row) => rule(row, page.now) ?? []);
      const { done, stale } = await this.make(listener, changes);
      if (rule === cancelled && done.length > 0) await noteCancelledTicks(this.context, listener, done);
      count += done.length;
      // Copies may have filled the page before its last id.
      const lastRead = page.rows.at(-1)?.id;
      const unread = page.rows.length < BATCH ? [] : ids.filter((id) => id > lastRead!);
      ids = [...new Set([...stale, ...unread])];
    }
    return count;
  }

  /** Resolves with the id of each row, by the verdict on its change. */
  private async make(listener: string, changes: readonly Change[]): Promise<Record<Verdict, string[]>> {
    const ids: Record<Verdict, string[]> = { done: [], locked: [], stale: [] };
    if (changes.length === 0) return ids;
    const { verdicts } = await this.applyAlone({ listener, changes });
    changes.forEach(({ rows }, at) => ids[verdicts[at]!].push(...rows.map(({ row }) => row.id)));
    return ids;
  }

  private async applyAlone(request: Omit<Request, 'isExclusive'>): Promise<Answer> {
    const deadline = performance.now() + PATIENCE_MS;
    for (;;) {
      try {
        return await this.driver.deliveries.apply({ ...request, isExclusive: true });
      } catch (error) {
        if (!(error instanceof LockError) || performance.now() > deadline) throw error;
      }
    }
  }
}

/** The filter, narrowed to these states. */
function only(states: readonly EventState[], filter: DeliveryFilter): DeliveryFilter {
  return { ...filter, states: states.filter((state) => filter.states?.includes(state) ?? true) };
}
