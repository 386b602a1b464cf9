import type { INestApplicationContext } from '@nestjs/common';
import type { ApplicationContext } from '../context/application-context.js';
import { PluginHost } from '../context/plugin-host.js';
import { findProvider } from '../nest/nest-container.js';
import type { Listener } from '../listeners/listener.js';
import { readListenerObject } from '../listeners/listener-reader.js';
import { SimpleApplicationEventMulticaster } from '../multicaster/simple-application-event-multicaster.js';

/**
 * Those who hear the boot events: the given listeners and the app's own. The given ones cannot wait for an app
 * that may never be refreshed, so they are told apart at first, and passed over when the app delivers that event.
 */
export class BootAudience {
  private readonly early = new SimpleApplicationEventMulticaster();
  private readonly toldEarly = new Set<unknown>();
  private context: ApplicationContext | undefined;

  constructor(
    private readonly place: string,
    private readonly listeners: readonly object[],
  ) {
    for (const listener of listeners) this.early.addApplicationListener(listener);
  }

  /** Adds the listeners to the app, if it has `EventsModule`, and tells it what it has missed. */
  async join(app: INestApplicationContext): Promise<void> {
    const host = findProvider(app, PluginHost);
    if (!host) return;
    this.context = host.context;
    const skipping = (listener: Listener): Listener => ({
      ...listener,
      invoke: (event, publication) =>
        this.toldEarly.has(event) ? undefined : listener.invoke(event, publication),
    });
    for (const owner of this.listeners)
      host.replaceListeners(owner, readListenerObject(this.place, owner).map(skipping));
    for (const event of this.toldEarly) await host.context.publishEvent(event);
  }

  async tellEarly(event: object): Promise<void> {
    this.toldEarly.add(event);
    await this.early.multicastEvent(event);
    await this.early.whenIdle();
    await this.context?.publishEvent(event);
  }

  tell(event: object): Promise<void> {
    return this.context ? this.context.publishEvent(event) : this.tellEarly(event);
  }
}
