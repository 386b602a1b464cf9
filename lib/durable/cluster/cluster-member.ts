import type { PluginHost } from '../../context/plugin-host.js';
import type { EventSerializer } from '../../serialization/event-serializer.js';
import { logWarning } from '../../support/log.js';
import { withTimeLimit } from '../../support/time-limit.js';
import type { DurableListener } from '../durable-listener.js';
import type { EventStore } from '../store/event-store.js';
import type { Presence } from '../store/presence.js';
import type { Timings } from '../timings.js';
import type { RemoteListeners } from './remote-listeners.js';

export interface MemberParts {
  readonly host: PluginHost;
  readonly store: EventStore;
  readonly serializer: EventSerializer;
  readonly listeners: ReadonlyMap<string, DurableListener>;
  readonly remoteListeners: RemoteListeners;
  readonly isWorked: (listenerId: string) => boolean;
  readonly timings: Timings;
}

/** The longest that a publish waits for a look, which may have to wake the database. */
const CATCH_UP_MS = 5000;

/** What the error handler gets in place of the events that an `everyInstance` listener has missed. */
class MissedEvents {}

/** Tells the other instances what this one has, and learns what they have. */
export class ClusterMember {
  /** What the store was last told. Missing while that is out of date. */
  private told: { readonly presence: Presence; readonly classRevision: number } | undefined;
  private looking: Promise<void> = Promise.resolve();
  private warnedOrphans = new Set<string>();
  private hasLeft = false;

  /** By the wall clock, which unlike the other goes on while a machine is suspended. */
  private freshUntil = 0;
  private catchingUp: Promise<void> | undefined;

  constructor(
    private readonly parts: MemberParts,
    private readonly onTrouble: (error: unknown) => void,
  ) {}

  /** This instance has been frozen or idle since its last look. */
  readonly isStale = (): boolean =>
    this.parts.store.cluster.isShared && Date.now() > this.freshUntil && !this.hasLeft;

  /** Looks if the last look is stale. The first try may meet a connection that a freeze has killed. */
  readonly catchUp = async (): Promise<void> => {
    if (!this.isStale()) return;
    this.catchingUp ??= this.look()
      .catch(() => this.look())
      .then(() => this.stayAlive())
      .catch(this.onTrouble)
      .finally(() => {
        this.catchingUp = undefined;
      });
    await withTimeLimit(this.catchingUp, CATCH_UP_MS, () => this.doWithoutLook());
  };

  async register(): Promise<void> {
    if (this.hasLeft) return;
    const { store, serializer, listeners, isWorked } = this.parts;
    const all = [...listeners.values()];
    const missable = this.told?.presence.broadcasts;
    const presence: Presence = {
      subscriptions: all.map((listener) => listener.subscription()),
      broadcasts: all.filter(({ id, everyInstance }) => everyInstance && isWorked(id)).map(({ id }) => id),
      worked: all
        .filter(({ id }) => isWorked(id))
        .map(({ id, limits, obstacle }) => ({ listenerId: id, limits, obstacle })),
      classes: serializer.knownClasses(),
    };
    this.told = { presence, classRevision: serializer.revision };
    try {
      if (!(await store.cluster.register(presence))) this.reportMissed(missable ?? presence.broadcasts);
    } catch (error) {
      this.told = undefined;
      throw error;
    }
  }

  /** One at a time, so that an older answer never replaces a newer. */
  look(): Promise<void> {
    const lookNow = async (): Promise<void> => {
      const beganAt = Date.now();
      await this.lookNow().catch((error: unknown) => {
        this.doWithoutLook();
        throw error;
      });
      this.freshUntil = beganAt + this.parts.timings.staleAfter * 1000;
    };
    this.looking = this.looking.then(lookNow, lookNow);
    return this.looking;
  }

  async stayAlive(): Promise<void> {
    if (!(await this.parts.store.cluster.stayAlive())) await this.register();
  }

  leave(): Promise<void> {
    this.hasLeft = true;
    return this.parts.store.cluster.leave();
  }

  /** Warns once for each, and again if it has been back meanwhile. */
  async warnOfOrphans(): Promise<void> {
    const { store } = this.parts;
    const orphans = new Set(await store.cluster.orphans());
    this.warnedOrphans = new Set([...this.warnedOrphans].filter((id) => orphans.has(id)));
    if (orphans.size === this.warnedOrphans.size) return;
    for (const { listenerId, pending, failed, instances } of await store.admin.reader.counts()) {
      const isNew = orphans.has(listenerId) && !this.warnedOrphans.has(listenerId);
      if (!isNew || instances > 0 || pending + failed === 0) continue;
      this.warnedOrphans.add(listenerId);
      // No call is advised here: its worker may only be restarting.
      logWarning(
        `${pending + failed} stored events are kept for the durable listener ${listenerId}, which no running ` +
          'instance has. Start one that has it. If it is gone for good, see "Removing a listener" in docs/production.md.',
      );
    }
  }

  // While the store is down, the publishes that do not need it must not wait for it.
  private doWithoutLook(): void {
    this.freshUntil = Date.now() + this.parts.timings.seenJustNow * 1000;
  }

  private async lookNow(): Promise<void> {
    const { store, serializer, remoteListeners } = this.parts;
    if (this.told?.classRevision !== serializer.revision) await this.register();
    const subscriptions = await store.cluster.changedSubscriptions();
    if (!subscriptions || this.hasLeft) return;
    remoteListeners.update(subscriptions);
    // One of ours was ended while this instance seemed to be gone.
    const stored = new Set(subscriptions.map((subscription) => JSON.stringify(subscription)));
    if (this.told?.presence.subscriptions.some((own) => !stored.has(JSON.stringify(own))))
      await this.register();
  }

  private reportMissed(listenerIds: readonly string[]): void {
    for (const id of listenerIds) {
      const error = new Error(
        'This instance was out of touch with the store for over a minute, so the events of that time are gone for ' +
          `its everyInstance listener ${id}. Rebuild what that listener keeps, such as a cache, or restart the instance.`,
      );
      void this.parts.host.reportError(error, new MissedEvents(), id);
    }
  }
}
