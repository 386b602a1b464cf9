import type { DiscoveryService } from '@nestjs/core';
import { EventEmitter2, EventEmitterReadinessWatcher } from '@nestjs/event-emitter';
import type { PluginHost } from '../context/plugin-host.js';
import type { EventPlugin } from '../core/plugin.js';
import { whyNotName } from '../events/event-name.js';
import { NamedEvent, nameOfEvent } from '../events/named-event.js';
import { patternsOverlap } from '../events/pattern-set.js';
import { attempt, DONE } from '../support/promises.js';
import { refuseDoubleListener } from './double-listener.js';
import { EmitterTap } from './emitter-tap.js';

const LISTENER_ID = '@OnEvent listeners';

/** What the error handler gets in place of an emit whose name no `NamedEvent` can have. */
class UnpublishedEmit {
  constructor(
    readonly name: string,
    readonly payload: unknown,
  ) {}
}

/** Publishes what the app's emitters emit, and emits the named events that did not come from them. */
export class BridgePlugin implements EventPlugin {
  private taps: EmitterTap[] = [];
  private readonly emitted = new WeakSet<NamedEvent>();
  /** Set until the emitter has its `@OnEvent` listeners, which is later than held events are delivered. */
  private subscribing: Promise<unknown> | undefined;
  private isClosed = false;

  constructor(
    private readonly host: PluginHost,
    private readonly discovery: DiscoveryService,
  ) {}

  // An app that imports EventEmitterModule.forRoot() twice has two emitters, each with all the @OnEvent listeners.
  explore(): void {
    const providers = this.discovery.getProviders();
    if (!providers.some(({ token }) => token === EventEmitter2))
      throw new Error('EventEmitterBridgeModule finds no emitter. Import EventEmitterModule.forRoot().');
    const instancesOf = <T>(type: new () => T): T[] => {
      const instances = providers
        .filter(({ token }) => token === type)
        .map(({ instance }): unknown => instance);
      // A test's mock is left as it is.
      return [...new Set(instances)].filter((instance): instance is T => instance instanceof type);
    };
    this.taps = instancesOf(EventEmitter2).map((emitter) => this.tap(emitter));
    const watchers = instancesOf(EventEmitterReadinessWatcher);
    this.subscribing = Promise.allSettled(watchers.map((watcher) => watcher.waitUntilReady()));
    void this.subscribing.then(() => {
      this.subscribing = undefined;
    });
    this.host.addListener({
      id: LISTENER_ID,
      owner: this,
      types: [NamedEvent],
      order: Infinity,
      priority: false,
      options: {},
      defers: true,
      reaches: (event) => this.emitterMayHear(nameOfEvent(event)!),
      // Those of an emit are called by the emitter itself, whatever happens to the publish.
      skip: ({ bare }) => !this.emitted.has(bare as NamedEvent),
      invoke: (event) => this.forward(event as NamedEvent),
    });
  }

  refresh(): void {
    for (const listener of this.host.listeners) refuseDoubleListener(listener);
  }

  close(): void {
    this.isClosed = true;
    for (const tap of this.taps) tap.isRetired = true;
  }

  private tap(emitter: EventEmitter2): EmitterTap {
    return new EmitterTap(emitter, {
      emit: (name, payload) => {
        try {
          const event = this.eventFor(name, payload);
          if (event) this.host.publishAndForget(event);
        } catch (error) {
          void this.host.reportError(error, new UnpublishedEmit(name, payload), '(publisher)');
        }
      },
      emitAsync: (name, payload) => {
        const event = this.eventFor(name, payload);
        return event ? this.host.context.publishEvent(event) : DONE;
      },
      hears: (name) => this.host.mayBeHeard(new NamedEvent(name)),
    });
  }

  /** Nothing if the emit is the emitter's own business. Throws if a listener of ours would miss it. */
  private eventFor(name: string, payload: unknown): NamedEvent | undefined {
    const mistake = whyNotName(name);
    if (mistake) {
      if (!this.isAskedFor(name)) return undefined;
      throw new TypeError(
        `An emit reached @OnEvent listeners and no @OnApplicationEvent one, because ${mistake}.`,
      );
    }
    const event = new NamedEvent(name, payload);
    if (this.isClosed && !this.host.mayBeHeard(event)) return undefined;
    this.emitted.add(event);
    return event;
  }

  // With wildcards, the emitter gives a pattern that is emitted to the listeners of every name that fits it.
  private isAskedFor(name: string): boolean {
    const { listeners, patterns } = this.host;
    return (
      listeners.some(({ types }) => types.includes(NamedEvent)) ||
      patterns.some((pattern) => patternsOverlap(pattern, name))
    );
  }

  private emitterMayHear(name: string): boolean {
    if (this.isClosed) return false;
    return this.subscribing !== undefined || this.taps.some((tap) => tap.hasListeners(name));
  }

  private forward(event: NamedEvent): Promise<void> {
    if (this.emitted.has(event)) return DONE;
    const emit = (): Promise<void> => attempt(() => this.taps[0]?.emitUntapped(event.name, event.payload));
    if (!this.subscribing) return emit();
    // Start-up waits for this publish, so this publish cannot wait for start-up.
    this.subscribing.then(emit).catch((error) => this.host.reportError(error, event, LISTENER_ID));
    return DONE;
  }
}
