import { CAPTURED, type DeliveryOptions, type Publication } from '../events/publication.js';
import type { Listener } from '../listeners/listener.js';
import type { EventPlugin } from './plugin.js';

/** Asks the plugins in turn. What every event passes has a short list and no `for…of`, which would not be inlined. */
export class PluginChain {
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
    this.aroundPublishes = having('aroundPublish');
    this.aroundCalls = having('aroundCall');
    this.detaching = having('detach');
  }

  get wrapsPublishes(): boolean {
    for (let index = 0; index < this.aroundPublishes.length; index++) {
      if (this.aroundPublishes[index]!.isActive?.() !== false) return true;
    }
    return false;
  }

  /** This chain, if a plugin wants to go around calls now. */
  get callWrapper(): this | undefined {
    for (let index = 0; index < this.aroundCalls.length; index++) {
      if (this.aroundCalls[index]!.isActive?.() !== false) return this;
    }
    return undefined;
  }

  /** A plugin is not asked again for what it captured further up the way, as in a child app. */
  capture(options: DeliveryOptions | undefined): DeliveryOptions | undefined {
    let captured = options?.[CAPTURED];
    for (let index = 0; index < this.capturing.length; index++) {
      const plugin = this.capturing[index]!;
      const value = captured?.has(plugin) ? undefined : plugin.capture!(options);
      if (value !== undefined) captured = new Map(captured).set(plugin, value);
    }
    return captured ? { ...options, [CAPTURED]: captured } : options;
  }

  onAccepted(event: unknown): void {
    for (let index = 0; index < this.accepting.length; index++) this.accepting[index]!.onAccepted!(event);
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
