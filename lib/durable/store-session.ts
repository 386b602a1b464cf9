import type { AsyncResource } from 'node:async_hooks';
import { clearTimeout, setTimeout } from 'node:timers';
import { logWarning, tally } from '../support/log.js';
import { attempt, DONE } from '../support/promises.js';
import { ClusterMember, type MemberParts } from './cluster/cluster-member.js';
import type { DurableListener } from './durable-listener.js';
import { DurableWorker } from './worker/durable-worker.js';
import { JobRunner, type RunnerParts } from './worker/job-runner.js';
import { Repeater } from '../support/repeater.js';
import { withTimeLimit } from '../support/time-limit.js';
import { OtherReaders } from './cluster/other-readers.js';
import {
  GRACE_AFTER_OUTAGE_SECONDS,
  HEARTBEAT_SECONDS,
  POLL_SECONDS,
  SUPERVISION_SECONDS,
  SWEEP_SECONDS,
} from './timings.js';
import { TroubleLog } from './trouble-log.js';

/** How long before the end of shutdown's time a listener is told to wind down, and how long past it we wait. */
const MOMENT_MS = 1000;

export interface SessionParts extends MemberParts, Omit<RunnerParts, 'otherReaders'> {
  readonly asyncContext: AsyncResource;
}

/** All that runs in the background between the refresh of an app and its close. */
export class StoreSession {
  private readonly member: ClusterMember;
  private readonly worker: DurableWorker;
  private readonly trouble = new TroubleLog();
  private readonly repeaters: Repeater[] = [];
  private lastOutage = -Infinity;
  private isUpdateDue = false;
  private windDown: NodeJS.Timeout | undefined;

  constructor(private readonly parts: SessionParts) {
    this.member = new ClusterMember(parts);
    const { cluster, jobs } = parts.store;
    const otherReaders = new OtherReaders({ ...parts, cluster, look: () => this.member.look() });
    this.worker = new DurableWorker({
      ...parts,
      queue: jobs,
      runner: new JobRunner({ ...parts, otherReaders }),
      wakeOthers: (listenerIds) => cluster.wake(listenerIds),
      onTrouble: this.trouble.report,
    });
  }

  /** From now on, a publish reaches the listeners of all instances. */
  async join(): Promise<void> {
    const { member, worker } = this;
    for (const listener of this.parts.listeners.values()) worker.add(listener);
    await member.look();
    // Each by itself, so that one which hangs delays no other.
    this.repeat(POLL_SECONDS, () => this.noticingOutage(member.look())).runLater();
    this.repeat(POLL_SECONDS, () => this.noticingOutage(worker.poll())).runLater();
    this.repeat(POLL_SECONDS, () => attempt(() => worker.interruptUnkept())).runLater();
    this.repeat(HEARTBEAT_SECONDS, () => this.noticingOutage(worker.sendHeartbeat())).runLater();
    this.repeat(HEARTBEAT_SECONDS, () => member.stayAlive()).runLater();
  }

  async startWork(): Promise<void> {
    const { cluster } = this.parts.store;
    this.worker.start();
    cluster.listen((listenerIds) => {
      this.worker.wake(listenerIds);
      if (!listenerIds) this.member.look().catch(() => {});
    });
    void this.repeat(SUPERVISION_SECONDS, () => this.supervise()).run();
    await this.repeat(SWEEP_SECONDS, () => cluster.sweep().then(() => this.member.warnOfOrphans())).run();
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
    this.windDown = setTimeout(() => this.worker.windDown(), timeLeft - Math.min(MOMENT_MS, timeLeft / 4));
    return this.worker.stop();
  }

  async close(): Promise<void> {
    clearTimeout(this.windDown);
    for (const repeater of this.repeaters) repeater.stop();
    // If this fails, the others give this instance up for dead within a minute.
    const leaving = this.worker.close().then(() => this.member.leave());
    await withTimeLimit(leaving, this.parts.host.shutdownTimeLeftMs + MOMENT_MS, () => {}).catch(() => {});
    const unrecorded = this.worker.unrecorded.map(({ listenerId }) => listenerId);
    if (unrecorded.length === 0) return;
    logWarning(
      `The app closed before the store could be told of the last attempts of: ${tally(unrecorded)}. ` +
        'Their events are kept, and count as having failed once.',
    );
  }

  // A lazy module may bring many at once, so the store is told when they are all there.
  private listenersChanged(): void {
    this.parts.remoteListeners.update();
    if (this.isUpdateDue) return;
    this.isUpdateDue = true;
    void DONE.then(() => {
      this.isUpdateDue = false;
      this.parts.asyncContext.runInAsyncScope(() => this.member.register()).catch(this.trouble.report);
    });
  }

  private noticingOutage(step: Promise<void>): Promise<void> {
    return step.catch((error: unknown) => {
      this.lastOutage = performance.now();
      throw error;
    });
  }

  private async supervise(): Promise<void> {
    if (performance.now() - this.lastOutage > GRACE_AFTER_OUTAGE_SECONDS * 1000)
      await this.parts.store.cluster.supervise();
  }

  private repeat(seconds: number, task: () => Promise<void>): Repeater {
    const repeater = new Repeater(seconds * 1000, task, this.trouble.report);
    this.repeaters.push(repeater);
    return repeater;
  }
}
