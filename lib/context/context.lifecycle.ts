import { asLastWord } from '../events/built-in.event.js';
import type { ListenerRunner } from '../multicaster/listener.runner.js';
import { logError } from '../support/log.js';
import { attempt, once } from '../support/promises.js';
import { ContextClosedEvent, ContextRefreshedEvent, ContextStoppedEvent } from './context.events.js';
import type { NestContext } from './nest.context.js';
import { currentSignal, watchSignals } from './process-signal.js';
import type { ShutdownBudget } from './shutdown.budget.js';

/** The moments at which a feature joins in. */
export interface Participant {
  /** Before any `onModuleInit`. */
  explore?(): unknown;
  /** After every `onModuleInit`, before the held events are delivered. */
  refresh?(): unknown;
  /** After `ContextStartedEvent` of start-up. */
  bootstrap?(): unknown;
  /** When shutdown begins. It is waited for along with the accepted work. */
  stop?(): unknown;
  /** After the last wait. */
  close?(): unknown;
}

/** What happens at each of Nest's hooks. Nest may fire a hook twice; each step here runs once. */
export class ContextLifecycle {
  readonly participants: Participant[] = [];
  private signal: string | undefined;
  private unwatchSignals: (() => void) | undefined;

  constructor(
    private readonly context: NestContext,
    private readonly runner: ListenerRunner,
    private readonly budget: ShutdownBudget,
  ) {}

  readonly explore = once(() => this.tell('explore'));

  readonly refresh = once(async () => {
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

  readonly bootstrap = once(async () => {
    if (this.context.closing) return;
    this.unwatchSignals = watchSignals();
    await this.context.start('automatic');
    if (!this.context.closing) await this.tell('bootstrap');
  });

  readonly stop = once(async () => {
    const { context, budget } = this;
    this.signal = currentSignal();
    this.unwatchSignals?.();
    const participantsStopped = this.tellEach('stop');
    if (await context.stopForGood(budget.wait))
      await this.announce(new ContextStoppedEvent(context, this.signal));
    this.runner.draining = true;
    await budget.catchUp();
    await budget.wait(participantsStopped);
  });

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
    return this.budget.wait(this.context.publisher.publishReporting(asLastWord(event)));
  }

  private async tell(moment: keyof Participant): Promise<void> {
    for (const participant of this.participants) await participant[moment]?.();
  }

  /** Shutdown goes on whatever fails. */
  private tellEach(moment: keyof Participant): Promise<unknown> {
    const log = (error: unknown): void => logError('A step of the shutdown failed', error);
    return Promise.all(
      this.participants.map((participant) => attempt(() => participant[moment]?.()).catch(log)),
    );
  }
}
