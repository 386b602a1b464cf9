import { AsyncResource } from 'node:async_hooks';
import { clearInterval, setInterval } from 'node:timers';
import type { EventPlugin, PluginHost } from '../core/plugin.js';
import type { Listener } from '../listeners/listener.js';
import { logError } from '../support/log.js';
import type { TransactionPlugin } from '../transactions/transaction-plugin.js';
import { storedNames } from './durable-event.decorator.js';
import { type DurableEventsModuleOptions, PLACE } from './durable-module.options.js';
import { DurableListener } from './durable.listener.js';
import { DurableWorker } from './durable.worker.js';
import { storingListener } from './durable.wrapper.js';
import { sharedName } from './event.catalog.js';
import { type OpenStore, openStore } from './open-store.js';
import { StoredPublications } from './stored.publications.js';

const UPKEEP_MS = 60_000;

/** Keeps an app's durable listeners, and opens and closes the store and the workers along with the app. */
export class DurableRegistry implements EventPlugin {
  readonly publications: StoredPublications;
  private readonly listeners = new Map<string, DurableListener>();
  private readonly workers = new Map<DurableListener, Promise<DurableWorker | undefined>>();
  private readonly classesByName = new Map<string, object>();
  // A worker must not inherit the request or the transaction in which a lazy module happened to be loaded.
  private readonly startUpContext = new AsyncResource('DurableWorker');
  private opening: Promise<OpenStore> | undefined;
  private opened: OpenStore | undefined;
  private state: 'starting' | 'working' | 'stopping' | 'closed' = 'starting';
  private timer: NodeJS.Timeout | undefined;

  constructor(
    private readonly options: DurableEventsModuleOptions,
    private readonly host: PluginHost,
    private readonly transactions: TransactionPlugin,
  ) {
    this.publications = new StoredPublications(() => this.open(), this.listeners);
    host.use(this);
  }

  route(listener: Listener): Listener | undefined {
    return listener.options.durable ? this.add(listener) : undefined;
  }

  async refresh(): Promise<void> {
    const { store } = await this.open();
    for (const { queue, keyed } of this.listeners.values()) await store.ensureQueue(queue, keyed);
  }

  async bootstrap(): Promise<void> {
    this.state = 'working';
    await Promise.all([...this.listeners.values()].map((durable) => this.startWorker(durable)));
    await this.upkeep();
    if (this.state === 'working') this.timer = setInterval(() => void this.upkeep(), UPKEEP_MS).unref();
  }

  async stop(): Promise<void> {
    this.state = 'stopping';
    clearInterval(this.timer);
    await Promise.all([...this.workers.values()].map(async (worker) => (await worker)?.stop()));
  }

  async close(): Promise<void> {
    this.state = 'closed';
    for (const worker of this.workers.values()) (await worker)?.abandon();
    // A failure to open has been reported to whoever asked for the store.
    await this.opening?.then(
      ({ store }) => store.close(),
      () => {},
    );
  }

  private add(listener: Listener): Listener {
    if (this.listeners.has(listener.id)) {
      throw new Error(
        `${listener.id}: two durable listeners have this id, and would share their events. Rename one.`,
      );
    }
    const durable = new DurableListener(listener);
    this.checkNames(durable);
    this.listeners.set(listener.id, durable);
    if (this.state === 'working') void this.startWorker(durable);
    const dispose = (): void => {
      this.listeners.delete(listener.id);
      void this.workers
        .get(durable)
        ?.then((worker) => worker?.stop().then(() => this.workers.delete(durable)));
      listener.dispose?.();
    };
    return { ...storingListener(durable, this.host, this.transactions, () => this.opened), dispose };
  }

  private checkNames({ catalog }: DurableListener): void {
    for (const [prototype, name] of storedNames) {
      if (!catalog.hears(prototype)) continue;
      const other = this.classesByName.get(name) ?? prototype;
      if (other !== prototype) throw sharedName(name, other, prototype);
      this.classesByName.set(name, prototype);
    }
  }

  private startWorker(durable: DurableListener): Promise<unknown> {
    const worker = new DurableWorker(durable, this.opened!, this.host);
    const starting = this.startUpContext.runInAsyncScope(() => worker.start());
    const settled = starting.then(
      () => worker,
      (error) =>
        void logError(`${durable.listener.id} could not start, so its events wait for a restart`, error),
    );
    this.workers.set(durable, settled);
    return settled;
  }

  private async upkeep(): Promise<void> {
    try {
      await this.opened?.store.sweep();
      await this.publications.reportOrphans();
    } catch (error) {
      if (this.state === 'working')
        logError('The upkeep of durable events failed, and will be tried again', error);
    }
  }

  private async open(): Promise<OpenStore> {
    if (this.state === 'closed') throw new Error(`${PLACE}: the app has closed, and its store with it.`);
    this.opening ??= this.startUpContext.runInAsyncScope(() => openStore(this.options, this.host.context));
    return (this.opened = await this.opening);
  }
}
