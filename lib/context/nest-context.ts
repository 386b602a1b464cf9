import type { Abstract, Type } from '@nestjs/common';
import type { ModuleRef } from '@nestjs/core';
import type { PublishOptions } from '../events/publication.js';
import { DONE } from '../support/promises.js';
import { ApplicationContext } from './application-context.js';
import { ContextStartedEvent, ContextStoppedEvent } from './context-events.js';
import type { ContextPublisher } from './context-publisher.js';
import { LifecycleProcessor, type Wait } from './lifecycle-processor.js';

/** The `ApplicationContext` of one Nest app, and the keeper of its state. */
export class NestContext extends ApplicationContext {
  readonly components = new LifecycleProcessor();
  refreshed = false;
  closing = false;
  private running = false;
  private changes: Promise<unknown> = DONE;

  constructor(
    readonly id: string,
    readonly parent: ApplicationContext['parent'],
    readonly publisher: ContextPublisher,
    private readonly moduleRef: ModuleRef,
  ) {
    super();
  }

  publishEvent(event: unknown, options?: PublishOptions): Promise<void> {
    return this.publisher.publishEvent(event, options);
  }

  get<T = unknown>(token: Type<T> | Abstract<T> | string | symbol): T {
    return this.moduleRef.get<T>(token, { strict: false });
  }

  isRunning(): boolean {
    return this.running;
  }

  async start(which: 'all' | 'automatic' = 'all'): Promise<void> {
    const changed = await this.inTurn(async () => {
      if (this.closing) throw new Error('Cannot start a context that has closed. Create a new app.');
      if (!this.refreshed)
        throw new Error('Cannot start a context before it is refreshed. Call init() first.');
      await this.components.start(which);
      return this.setRunning(true);
    });
    if (changed) await this.publishEvent(new ContextStartedEvent(this));
  }

  async stop(): Promise<void> {
    if (this.closing) return;
    const changed = await this.inTurn(() => this.components.stop().then(() => this.setRunning(false)));
    if (changed) await this.publishEvent(new ContextStoppedEvent(this));
  }

  /** Starts the `@Lifecycle` providers that a lazy module has brought. */
  async catchUp(): Promise<void> {
    if (this.running) await this.inTurn(() => (this.running ? this.components.start('automatic') : DONE));
  }

  /** The last stop. Tells whether the context was running. */
  async stopForGood(wait: Wait): Promise<boolean> {
    this.closing = true;
    await wait(this.changes, 'start() or stop() of a @Lifecycle provider');
    await this.components.stop(wait);
    return this.setRunning(false);
  }

  // The events are published outside the turn, so that their listeners can start and stop the context too.
  private inTurn<T>(change: () => Promise<T>): Promise<T> {
    const outcome = this.changes.then(change);
    this.changes = outcome.catch(() => {});
    return outcome;
  }

  private setRunning(running: boolean): boolean {
    const changed = this.running !== running;
    this.running = running;
    return changed;
  }
}
