import { CAPTURED, type DeliveryOptions, type Publication } from '../events/publication.js';
import type { Listener } from '../listeners/listener.js';
import type { EventPlugin } from './plugin.js';

/** Asks the plugins in turn. What every event passes is worked out ahead. */
export class PluginChain {
  /** Those that have `capture` or `onAccepted`. */
  readonly watchers: readonly EventPlugin[];
  readonly wrapsPublishes: () => boolean;
  readonly wrapsCalls: () => boolean;

  constructor(readonly all: readonly EventPlugin[]) {
    this.watchers = all.filter((plugin) => 'capture' in plugin || 'onAccepted' in plugin);
    this.wrapsPublishes = activityTest(all.filter((plugin) => 'aroundPublish' in plugin));
    this.wrapsCalls = activityTest(all.filter((plugin) => 'aroundCall' in plugin));
  }

  /** A plugin is not asked again for what it captured further up the way, as in a child app. */
  capture(options?: DeliveryOptions): DeliveryOptions | undefined {
    for (const plugin of this.watchers) {
      const captured = options?.[CAPTURED];
      const value = captured?.has(plugin) ? undefined : plugin.capture?.(options);
      if (value !== undefined) options = { ...options, [CAPTURED]: new Map(captured).set(plugin, value) };
    }
    return options;
  }

  accept(event: unknown, options?: DeliveryOptions): DeliveryOptions | undefined {
    const captured = this.capture(options);
    for (const plugin of this.watchers) plugin.onAccepted?.(event);
    return captured;
  }

  route(listener: Listener): Listener | undefined {
    let routed;
    for (const plugin of this.all) routed ??= plugin.route?.(listener);
    return routed;
  }

  arrange(listeners: readonly Listener[]): readonly Listener[] {
    return this.all.reduce((arranged, plugin) => plugin.arrange?.(arranged) ?? arranged, listeners);
  }

  aroundPublish(event: unknown, publish: () => Promise<void>): Promise<void> {
    return this.nest(publish, (plugin, next) => plugin.aroundPublish?.bind(plugin, event, next));
  }

  aroundCall(listener: Listener, event: unknown, publication: Publication, call: () => unknown): unknown {
    return this.nest(call, (plugin, next) =>
      plugin.aroundCall?.bind(plugin, listener, event, publication, next),
    );
  }

  detach<T>(task: () => T): T {
    return this.nest(task, (plugin, next) => plugin.detach && (() => plugin.detach!(next)));
  }

  /** Runs `task` inside the plugins for which `wrap` gives a wrapper, with the first outermost. */
  private nest<T>(task: () => T, wrap: (plugin: EventPlugin, next: () => T) => (() => T) | undefined): T {
    return this.all.reduceRight((next, plugin) => wrap(plugin, next) ?? next, task)();
  }
}

// Mostly there is one plugin, whose own test the engine can then inline.
function activityTest(plugins: EventPlugin[]): () => boolean {
  const tests = plugins.map((plugin) => plugin.isActive?.bind(plugin) ?? (() => true));
  return tests.length === 1 ? tests[0]! : () => tests.some((test) => test());
}
