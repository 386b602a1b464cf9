import type { EventCore } from '../core/event-core.js';
import { asShutdownEvent } from '../events/built-in-event.js';
import { logError } from '../support/log.js';
import { attempt, once } from '../support/promises.js';
import { ContextClosedEvent, ContextRefreshedEvent, ContextStoppedEvent } from './context-events.js';
import type { NestContext } from './nest-context.js';
import { currentSignal, watchSignals } from './process-signal.js';
import type { ShutdownBudget } from './shutdown-budget.js';

/** What happens at each of Nest's hooks. Nest may fire a hook twice; each step here runs once. */
export class ContextLifecycle {
  private signal: string | undefined;
  private unwatchSignals: (() => void) | undefined;

  constructor(
    private readonly context: NestContext,
    private readonly core: EventCore,
    private readonly budget: ShutdownBudget,
  ) {}

  readonly explore = this.startUpStep(() => {
    this.context.publisher.held.stopReminding();
    return this.tell('explore');
  });

  readonly refresh = this.startUpStep(async () => {
    const { context } = this;
    if (context.closing) return;
    await this.tell('refresh');
    await context.publisher.open();
    if (context.closing) return;
    // Set first, so that a listener of the event can start or close the context.
    context.refreshed = true;
    try {
      await context.publishEvent(new ContextRefreshedEvent(context));
    } catch (error) {
      context.refreshed = false;
      throw error;
    }
  });

  readonly bootstrap = this.startUpStep(async () => {
    if (this.context.closing) return;
    this.unwatchSignals = watchSignals();
    await this.context.start('automatic');
    if (!this.context.closing) await this.tell('bootstrap');
  });

  readonly stop = once(async () => {
    const { context, budget } = this;
    this.signal = currentSignal();
    this.unwatchSignals?.();
    const pluginsStopped = this.tellEach('stop');
    if (await context.stopForGood(budget.wait))
      await this.announce(new ContextStoppedEvent(context, this.signal));
    this.core.runner.draining = true;
    if (budget.isDefault) await this.tellEach('linger');
    await budget.catchUp();
    await budget.wait(pluginsStopped);
    await this.tellEach('abandon');
  });

  readonly releaseClients = (): Promise<unknown> => this.tellEach('releaseClients');

  readonly close = once(async (signal: string | undefined) => {
    await this.budget.catchUp();
    if (this.context.refreshed)
      await this.announce(new ContextClosedEvent(this.context, signal ?? this.signal));
  });

  readonly seal = once(async () => {
    this.context.publisher.close();
    await this.budget.finish();
    await this.tellEach('close');
  });

  private announce(event: ContextStoppedEvent | ContextClosedEvent): Promise<unknown> {
    return this.budget.wait(this.context.publisher.publishReporting(asShutdownEvent(event)));
  }

  private startUpStep(step: () => Promise<void>): () => Promise<void> {
    return once(async () => {
      try {
        await step();
      } catch (error) {
        await this.tellEach('abort');
        throw error;
      }
    });
  }

  private async tell(moment: 'explore' | 'refresh' | 'bootstrap'): Promise<void> {
    for (const plugin of this.core.plugins.all) await plugin[moment]?.();
  }

  /** Shutdown goes on whatever fails. */
  private tellEach(
    moment: 'stop' | 'linger' | 'abandon' | 'releaseClients' | 'close' | 'abort',
  ): Promise<unknown> {
    const log = (error: unknown): void => logError('A step of the shutdown failed', error);
    return Promise.all(this.core.plugins.all.map((plugin) => attempt(() => plugin[moment]?.()).catch(log)));
  }
}
