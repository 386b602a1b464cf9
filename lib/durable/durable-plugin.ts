import { AsyncResource } from 'node:async_hooks';
import type { PluginHost } from '../context/plugin-host.js';
import type { EventPlugin } from '../core/plugin.js';
import { Publication, type PublishOptions } from '../events/publication.js';
import type { Listener } from '../listeners/listener.js';
import { EventSerializer } from '../serialization/event-serializer.js';
import { logWarning } from '../support/log.js';
import { once } from '../support/promises.js';
import type { TransactionPort } from '../transactions/transaction-port.js';
import { type CapturedContext, ContextCarrier } from './propagation/context-carrier.js';
import type { ContextPropagator } from './propagation/context-propagator.js';
import { DurableListener } from './durable-listener.js';
import { type DurableEventsModuleOptions, ERROR_PREFIX } from './durable-module-options.js';
import type { EventStore, StoreOpener } from './store/event-store.js';
import type { PendingWrite } from './publish/commit-batch.js';
import { EventWriter } from './publish/event-writer.js';
import { type Recipient, DeliveryMaker } from './publish/delivery-maker.js';
import { WriteSteps } from './publish/write-steps.js';
import { type DurablePort, type FailureObserver, type NarrowedOptions, PASSES_OVER } from './durable-port.js';
import { Inquiry } from './cluster/inquiry.js';
import { RemoteListeners } from './cluster/remote-listeners.js';
import { StoreSession } from './store-session.js';
import { AdminApi } from './admin/admin-api.js';
import { UnheardWarning } from './publish/unheard-warning.js';
import { LateListeners } from './publish/late-listeners.js';
import { openWhenReady } from './open-when-ready.js';
import { SubmittedDeliveries } from './results/submitted-deliveries.js';
import { StoredSchedules } from './ticks/stored-schedules.js';
import { timingsOf } from './timings.js';

const IN_PROCESS_ONLY: NarrowedOptions = { [PASSES_OVER]: () => true };

/** Takes over an app's durable listeners, and opens and closes the store along with the app. */
export class DurablePlugin implements EventPlugin, DurablePort {
  readonly publications: AdminApi;
  readonly serializer: EventSerializer;
  readonly maxEventBytes: number;
  readonly inquiry: Inquiry;
  readonly schedules: StoredSchedules;
  private readonly failureObservers: FailureObserver[] = [];
  private readonly carrier: ContextCarrier;
  private readonly listeners = new Map<string, DurableListener>();
  private readonly remoteListeners: RemoteListeners;
  private readonly submitted: SubmittedDeliveries;
  private readonly steps = new WriteSteps((...write) => this.beginWrite(...write));
  private readonly asyncContext = new AsyncResource('DurableWorker');
  /** A plugin of its own, so that an app with no propagator captures nothing. */
  private readonly capturer = { capture: (): CapturedContext => this.carrier.capture() };
  private readonly startCapturing = once(() => this.host.use(this.capturer));
  private opening: Promise<EventStore> | undefined;
  private session: StoreSession | undefined;
  private writer: EventWriter | undefined;
  private isClosed = false;

  constructor(
    private readonly options: DurableEventsModuleOptions,
    private readonly host: PluginHost,
    private readonly transactions: TransactionPort,
    private readonly opener: StoreOpener,
  ) {
    const { codecs, maxEventBytes: maxBytes = 1_048_576, propagators = [] } = options;
    const serializer = new EventSerializer({ codecs, maxBytes, source: host.context });
    this.serializer = serializer;
    this.maxEventBytes = maxBytes;
    this.carrier = new ContextCarrier(propagators, serializer);
    this.remoteListeners = new RemoteListeners(host, serializer, this.listeners, (remote) =>
      this.steps.storingFor(remote),
    );
    this.inquiry = new Inquiry({
      open: () => this.open(),
      member: () => this.session!.member,
      remoteListeners: this.remoteListeners,
    });
    this.submitted = new SubmittedDeliveries({
      host,
      transactions,
      serializer,
      listeners: this.listeners,
      remoteListeners: this.remoteListeners,
      timings: timingsOf(options),
      open: () => this.open(),
      member: () => this.writer && this.session?.member,
    });
    this.publications = new AdminApi(
      () => this.open(),
      this.listeners,
      transactions,
      this.submitted,
      serializer,
      async () => {
        await this.session?.activity.flush().catch(() => {});
      },
    );
    this.schedules = new StoredSchedules({
      host,
      transactions,
      serializer,
      listeners: this.listeners,
      isWorked: this.isWorked,
      open: () => this.open(),
      openWriter: this.openWriter,
      onStored: this.onStored,
    });
    host.use(this);
    if (propagators.length > 0) this.startCapturing();
  }

  addHint(propagator: ContextPropagator): void {
    this.carrier.addHint(propagator);
    this.startCapturing();
  }

  hintNamed(name: string): ContextPropagator | undefined {
    return this.carrier.hintNamed(name);
  }

  storeFor(listenerId: string, event: object, options: PublishOptions): Promise<void> {
    const publication = new Publication(event, this.host.context, options);
    return this.beginWrite([this.listeners.get(listenerId)!], publication).finish();
  }

  isStoreFailure(error: unknown): boolean {
    return this.writer?.isStoreFailure(error) ?? false;
  }

  onFailure(observer: FailureObserver): void {
    this.failureObservers.push(observer);
  }

  readonly isWorked = (listenerId: string): boolean => {
    const { workers = true } = this.options;
    return typeof workers === 'boolean' ? workers : workers.includes(listenerId);
  };

  setObstacle(listenerId: string, obstacle: string | undefined): void {
    const listener = this.listeners.get(listenerId);
    if (!listener || listener.obstacle === obstacle) return;
    listener.obstacle = obstacle;
    if (!this.isClosed) this.session?.added(listener);
  }

  isScheduled(listenerId: string): boolean {
    return this.listeners.get(listenerId)?.recurrence !== undefined;
  }

  advanceSchedules(): Promise<void> {
    return this.schedules.advance();
  }

  hurry(listenerIds: readonly string[]): Promise<void> {
    return this.publications.admin.hurry(listenerIds);
  }

  route(listener: Listener): Listener | undefined {
    if (!listener.options.durable) return undefined;
    if (this.listeners.has(listener.id)) {
      throw new Error(
        `${listener.id}: two durable listeners have this id, and would share their events. Rename one.`,
      );
    }
    const durable = new DurableListener(listener, this.serializer, this.options);
    this.listeners.set(listener.id, durable);
    this.session?.added(durable);
    const dispose = (): void => {
      this.listeners.delete(listener.id);
      this.session?.removed(durable);
      listener.dispose?.();
    };
    return {
      ...listener,
      invoke: this.steps.storingFor(durable),
      defers: true,
      errorsReachPublisher: true,
      dispose,
    };
  }

  arrange(listeners: readonly Listener[]): readonly Listener[] {
    return this.steps.arrange(listeners);
  }

  async refresh(): Promise<void> {
    const store = await this.open();
    const { host, serializer, carrier, listeners, remoteListeners, asyncContext, isWorked } = this;
    const session = new StoreSession({
      host,
      store,
      serializer,
      carrier,
      listeners,
      remoteListeners,
      asyncContext,
      isWorked,
      timings: timingsOf(this.options),
      isQuiet: store.cluster.isShared && this.options.notify === false && this.worksNothing,
      publishInProcess: (event) => host.publishAndForget(event, IN_PROCESS_ONLY),
      onEnded: this.submitted.onEnded,
      onFailure: (...failure) => this.failureObservers.forEach((observer) => observer(...failure)),
    });
    this.session = session;
    await asyncContext.runInAsyncScope(() => session.join());
    this.watchForUnknownListeners(session, store.cluster.isShared);
    this.writer = await this.openWriter();
  }

  async bootstrap(): Promise<void> {
    this.warnOfUnknownWorkers();
    await this.asyncContext.runInAsyncScope(() => this.session?.startWork());
  }

  async stop(): Promise<void> {
    if (!this.isClosed) await this.session?.stop();
  }

  async linger(): Promise<void> {
    await this.session?.linger();
  }

  async abandon(): Promise<void> {
    await this.session?.abandon();
  }

  readonly close = once(async () => {
    await this.submitted.close();
    this.isClosed = true;
    // A failure to open has been reported to whoever asked for the store.
    const store = await this.opening?.catch(() => undefined);
    await this.session?.close();
    await store?.close();
  });

  abort(): Promise<void> {
    return this.close();
  }

  private get worksNothing(): boolean {
    const { workers } = this.options;
    return workers === false || (typeof workers === 'object' && workers.length === 0);
  }

  private watchForUnknownListeners({ member }: StoreSession, isShared: boolean): void {
    const { host, serializer, listeners, remoteListeners, asyncContext } = this;
    const warning = new UnheardWarning(serializer, listeners, remoteListeners);
    host.addListener(warning.asListener(member.isStale));
    if (!isShared) return;
    const late = new LateListeners({
      host,
      remoteListeners,
      isStorable: warning.isStorable,
      isStale: member.isStale,
      catchUp: () => asyncContext.runInAsyncScope(member.catchUp),
      storeFor: (recipients, publication) => this.beginWrite(recipients, publication).finish(),
      onUnheard: warning.check,
    });
    host.use(late);
  }

  private beginWrite(hearing: readonly Recipient[], publication: Publication): PendingWrite {
    const options: NarrowedOptions | undefined = publication.options;
    const passesOver = options?.[PASSES_OVER];
    const recipients = passesOver ? hearing.filter(({ id }) => !passesOver(id)) : hearing;
    if (this.writer)
      return this.writer.begin(recipients, publication, publication.capturedBy(this.capturer) ?? []);
    throw new Error(
      `${hearing[0]!.id}: the store is not open before the app is refreshed. Use publishEvent, which waits for that.`,
    );
  }

  // A schedule may be set before the app is refreshed, in `onModuleInit`.
  private readonly openWriter = once(async () => {
    const { host, transactions, serializer, carrier, onStored } = this;
    const { outbox } = await this.open();
    const deliveryMaker = new DeliveryMaker(serializer, carrier);
    return new EventWriter({ host, transactions, deliveryMaker, outbox, onStored });
  });

  private readonly onStored = (listenerIds: readonly string[]): void => {
    this.session?.onStored(listenerIds);
    this.schedules.onStored(listenerIds);
  };

  private async open(): Promise<EventStore> {
    if (this.isClosed) throw new Error(`${ERROR_PREFIX}: the app has closed, and its store with it.`);
    this.opening ??= this.asyncContext.runInAsyncScope(() =>
      openWhenReady(this.opener, this.options, () => this.isClosed),
    );
    return this.opening;
  }

  // Not an error, since a lazy module may still bring the listener.
  private warnOfUnknownWorkers(): void {
    const { workers } = this.options;
    const unknown = typeof workers === 'object' ? workers.filter((id) => !this.listeners.has(id)) : [];
    if (unknown.length === 0) return;
    logWarning(
      `${ERROR_PREFIX}: "workers" names ${unknown.join(', ')}, but this app has no such durable listener. Check the ids.`,
    );
  }
}
