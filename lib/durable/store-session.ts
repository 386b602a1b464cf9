import type { AsyncResource } from 'node:async_hooks';
import { clearTimeout, setTimeout } from 'node:timers';
import { setImmediate } from 'node:timers/promises';
import { logInfo, logWarning, tally } from '../support/log.js';
import { attempt, DONE } from '../support/promises.js';
import { Repeater } from '../support/repeater.js';
import { withTimeLimit } from '../support/time-limit.js';
import { ClusterMember, type MemberParts } from './cluster/cluster-member.js';
import { OtherReaders } from './cluster/other-readers.js';
import { StoreContact } from './cluster/store-contact.js';
import type { DurableListener } from './durable-listener.js';
import { ENDED } from './results/ended.js';
import { Ticker } from './ticks/ticker.js';
import { TroubleLog } from './trouble-log.js';
import { ActivityCounter } from './worker/activity-counter.js';
import { AttemptRunner, type RunnerParts } from './worker/attempt-runner.js';
import { DurableWorker } from './worker/durable-worker.js';
import { FailureNotices, type NoticeParts } from './worker/failure-notices.js';
import { Placer } from './worker/placer.js';

/** How long before the end of shutdown's time a listener is told to wind down, and how long past it we wait. */
const MOMENT_MS = 1000;

export interface SessionParts
  extends MemberParts, Pick<RunnerParts, 'carrier' | 'onFailure'>, Pick<NoticeParts, 'publishInProcess'> {
  readonly asyncContext: AsyncResource;
  /** This instance only publishes, and sends no statement in between, so that the database may sleep. */
  readonly isQuiet: boolean;
  /** A submitted delivery may have ended, on any instance. */
  readonly onEnded: () => void;
}

/** All that runs in the background between the refresh of an app and its close. */
export class StoreSession {
  readonly member: ClusterMember;
  readonly activity: ActivityCounter;
  private readonly worker: DurableWorker;
  private readonly ticker: Ticker;
  private readonly contact: StoreContact;
  private readonly trouble = new TroubleLog();
  private readonly repeaters: Repeater[] = [];
  private isWorking = false;
  private isUpdateDue = false;
  private windDown: NodeJS.Timeout | undefined;

  constructor(private readonly parts: SessionParts) {
    const { store, serializer, carrier, timings } = parts;
    const { cluster, dispatch, ticks } = store;
    const { onStored } = this;
    this.member = new ClusterMember(parts, this.trouble.report);
    this.activity = new ActivityCounter(dispatch);
    this.ticker = new Ticker({ ticks, serializer, onStored });
    this.contact = new StoreContact(timings.graceAfterOutage);
    const otherReaders = new OtherReaders({ ...parts, cluster, look: () => this.member.look() });
    const runner = new AttemptRunner({
      ...parts,
      otherReaders,
      ticker: this.ticker,
      notices: new FailureNotices({ ...parts, onStored }),
      readForeign: (data) => serializer.read(data, [Object]),
    });
    this.worker = new DurableWorker({
      ...parts,
      dispatch,
      runner,
      placer: new Placer(carrier, otherReaders),
      activity: this.activity,
      wakeOthers: (listenerIds) => cluster.wake(listenerIds),
      onRecorded: (listener, outcomes) => {
        if (listener.recurrence)
          this.advanceSchedules(
            [listener],
            outcomes.map(({ delivery }) => delivery.id),
          );
      },
      onEnded: () => {
        parts.onEnded();
        cluster.wake([ENDED]);
      },
      onTrouble: this.trouble.report,
    });
  }

  /** From now on, a publish reaches the listeners of all instances. */
  async join(): Promise<void> {
    const { member, worker, contact, activity } = this;
    const { listeners, timings, isQuiet } = this.parts;
    for (const listener of listeners.values()) worker.add(listener);
    await contact.watch(member.look());
    if (isQuiet) return;
    // Each by itself, so that one which hangs delays no other.
    this.repeat(timings.poll, () => contact.watch(member.look())).runLater();
    this.repeat(timings.poll, () => worker.poll()).runLater();
    this.repeat(timings.poll, () => attempt(() => worker.heartbeat.interruptUnkept())).runLater();
    this.repeat(timings.heartbeat, () => worker.heartbeat.send()).runLater();
    this.repeat(timings.heartbeat, () => member.stayAlive()).runLater();
    this.repeat(timings.activity, () => activity.flush()).runLater();
  }

  async startWork(): Promise<void> {
    const { store, listeners, timings, isQuiet } = this.parts;
    const sweep = (): Promise<void> => store.cluster.sweep().then(() => this.member.warnOfOrphans());
    this.isWorking = true;
    this.worker.start();
    store.cluster.listen((listenerIds) => this.wake(listenerIds));
    if (isQuiet) return sweep().catch(this.trouble.report);
    await this.repeat(timings.supervision, () =>
      this.ticker.advance(this.scheduled(listeners.values())),
    ).run();
    void this.repeat(timings.supervision, () => this.supervise()).run();
    await this.repeat(timings.sweep, sweep).run();
  }

  added(listener: DurableListener): void {
    this.worker.add(listener);
    this.listenersChanged();
  }

  removed(listener: DurableListener): void {
    this.worker.remove(listener.id);
    this.listenersChanged();
  }

  readonly onStored = (listenerIds: readonly string[]): void => {
    this.worker.wake(listenerIds);
    this.parts.store.cluster.wake(listenerIds);
  };

  stop(): Promise<void> {
    const timeLeft = this.parts.host.shutdownTimeLeftMs;
    this.isWorking = false;
    this.parts.store.announceClosing?.();
    this.windDown = setTimeout(() => this.worker.windDown(), timeLeft - Math.min(MOMENT_MS, timeLeft / 4));
    return this.worker.stop();
  }

  async linger(): Promise<void> {
    const lingering = this.worker.linger();
    await withTimeLimit(lingering, this.parts.host.shutdownTimeLeftMs, () =>
      logInfo(
        `Shutdown waits for the attempts of: ${tally(this.worker.busyListenerIds)}. Each may run until its ` +
          'timeoutSeconds. To wait less, set shutdownTimeoutMs.',
      ),
    );
    await lingering;
  }

  async abandon(): Promise<void> {
    // Another plugin may put its deliveries back at this moment, which costs them no attempt.
    await setImmediate();
    this.worker.abandon();
  }

  async close(): Promise<void> {
    this.isWorking = false;
    clearTimeout(this.windDown);
    for (const repeater of this.repeaters) repeater.stop();
    // If this fails, the others give this instance up for dead within a minute.
    const leaving = this.worker.close().then(() => Promise.all([this.member.leave(), this.activity.flush()]));
    await withTimeLimit<unknown>(leaving, this.parts.host.shutdownTimeLeftMs + MOMENT_MS, () => {}).catch(
      () => {},
    );
    const unrecorded = this.worker.unrecorded.map(({ listenerId }) => listenerId);
    if (unrecorded.length === 0) return;
    logWarning(
      `The app closed before the store could be told of the last attempts of: ${tally(unrecorded)}. ` +
        'Their events are kept, and count as having failed once.',
    );
  }

  /** With no ids, anything may have changed. What fails here, the next poll or heartbeat does again. */
  private wake(listenerIds: readonly string[] | undefined): void {
    this.worker.wake(listenerIds);
    if (!listenerIds || listenerIds.includes(ENDED)) this.parts.onEnded();
    if (listenerIds) return;
    this.member.look().catch(() => {});
    this.worker.heartbeat.interruptAborted().catch(() => {});
    this.advanceSchedules(this.parts.listeners.values());
  }

  // A lazy module may bring many at once, so the store is told when they are all there.
  private listenersChanged(): void {
    this.parts.remoteListeners.update();
    if (this.isUpdateDue) return;
    this.isUpdateDue = true;
    void DONE.then(() => {
      this.isUpdateDue = false;
      this.parts.asyncContext.runInAsyncScope(() => this.announceListeners()).catch(this.trouble.report);
    });
  }

  private async announceListeners(): Promise<void> {
    await this.member.register();
    this.advanceSchedules(this.parts.listeners.values());
  }

  private scheduled(listeners: Iterable<DurableListener>): DurableListener[] {
    return [...listeners].filter(
      ({ id, recurrence }) => recurrence && this.isWorking && this.parts.isWorked(id),
    );
  }

  // If this fails, the next supervision does it, and says so.
  private advanceSchedules(listeners: Iterable<DurableListener>, deliveryIds?: readonly string[]): void {
    const scheduled = this.scheduled(listeners);
    if (scheduled.length > 0) this.ticker.advance(scheduled, deliveryIds).catch(() => {});
  }

  private async supervise(): Promise<void> {
    const { store, timings } = this.parts;
    const { cluster } = store;
    if (!cluster.isShared || this.contact.hasLasted(timings.graceAfterOutage)) await this.worker.takeOver();
    if (this.contact.hasLasted(timings.claimLease)) await cluster.markDead();
    await cluster.tidy();
  }

  private repeat(seconds: number, task: () => Promise<void>): Repeater {
    const repeater = new Repeater(seconds * 1000, task, this.trouble.report);
    this.repeaters.push(repeater);
    return repeater;
  }
}
