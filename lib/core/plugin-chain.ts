import { CAPTURED, type DeliveryOptions, type Publication } from '../events/publication.js';
import type { Listener } from '../listeners/listener.js';
import type { EventPlugin } from './plugin.js';

/** Asks the plugins in turn. What every event passes is worked out ahead. */
export class PluginChain {
  /** Whether any plugin has `capture` or `onAccepted`. */
  readonly watchesEvents: boolean;
  readonly wrapsPublishes: () => boolean;
  readonly wrapsCalls: () => boolean;
  private readonly capturing: EventPlugin[];
  private readonly routing: EventPlugin[];
  private readonly accepting: EventPlugin[];
  private readonly aroundPublishes: EventPlugin[];
  private readonly aroundCalls: EventPlugin[];
  private readonly detaching: EventPlugin[];

  constructor(readonly all: readonly EventPlugin[]) {
    const having = (hook: keyof EventPlugin): EventPlugin[] =>
      all.filter((plugin) => plugin[hook] !== undefined);
    this.capturing = having('capture');
    this.routing = having('route');
    this.accepting = having('onAccepted');
    this.watchesEvents = this.capturing.length + this.accepting.length > 0;
    this.aroundPublishes = having('aroundPublish');
    this.aroundCalls = having('aroundCall');
    this.detaching = having('detach');
    this.wrapsPublishes = activityTest(this.aroundPublishes);
    this.wrapsCalls = activityTest(this.aroundCalls);
  }

  /** A plugin is not asked again for what it captured further up the way, as in a child app. */
  capture(options: DeliveryOptions | undefined): DeliveryOptions | undefined {
    for (const plugin of this.capturing) {
      const value = options?.[CAPTURED]?.has(plugin) ? undefined : plugin.capture!(options);
      if (value !== undefined) options = withCaptured(options, plugin, value);
    }
    return options;
  }

  accept(event: unknown, options: DeliveryOptions | undefined): DeliveryOptions | undefined {
    const captured = this.capture(options);
    for (const plugin of this.accepting) plugin.onAccepted!(event);
    return captured;
  }

  route(listener: Listener): Listener | undefined {
    for (const plugin of this.routing) {
      const routed = plugin.route!(listener);
      if (routed) return routed;
    }
    return undefined;
  }

  arrange(listeners: readonly Listener[]): readonly Listener[] {
    return this.all.reduce((arranged, plugin) => plugin.arrange?.(arranged) ?? arranged, listeners);
  }

  aroundPublish(event: unknown, publish: () => Promise<void>): Promise<void> {
    return nest(this.aroundPublishes, publish, (plugin, next) => plugin.aroundPublish!(event, next));
  }

  aroundCall(listener: Listener, event: unknown, publication: Publication, call: () => unknown): unknown {
    return nest(this.aroundCalls, call, (plugin, next) =>
      plugin.aroundCall!(listener, event, publication, next),
    );
  }

  detach<T>(task: () => T): T {
    return nest(this.detaching, task, (plugin, next) => plugin.detach!(next));
  }
}

// Mostly there is one plugin, whose own test the engine can then inline.
function activityTest(plugins: EventPlugin[]): () => boolean {
  const tests = plugins.map((plugin) => plugin.isActive?.bind(plugin) ?? (() => true));
  return tests.length === 1 ? tests[0]! : () => tests.some((test) => test());
}

function withCaptured(
  options: DeliveryOptions | undefined,
  plugin: EventPlugin,
  value: unknown,
): DeliveryOptions {
  return { ...options, [CAPTURED]: new Map(options?.[CAPTURED]).set(plugin, value) };
}

/** Runs `task` inside all the plugins, with the first outermost. */
function nest<T>(
  plugins: EventPlugin[],
  task: () => T,
  wrap: (plugin: EventPlugin, next: () => T) => T,
  index = 0,
): T {
  const plugin = plugins[index];
  if (!plugin) return task();
  return wrap(plugin, index + 1 === plugins.length ? task : () => nest(plugins, task, wrap, index + 1));
}
