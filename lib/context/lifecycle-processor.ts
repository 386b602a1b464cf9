import { classNameOf, logError } from '../support/log.js';
import { attempt } from '../support/promises.js';
import type { LifecycleOptions } from './lifecycle-decorator.js';

interface Component {
  readonly instance: { start(): unknown; stop(): unknown };
  readonly phase: number;
  readonly autoStartup: boolean;
  started: boolean;
}

/** Waits for a piece of work, or gives up on it. `name` is for the log. */
export type Wait = (work: Promise<unknown>, name?: string) => Promise<unknown>;

/** Starts and stops the `@Lifecycle` providers, one at a time. */
export class LifecycleProcessor {
  private readonly components = new Map<object, Component>();

  get size(): number {
    return this.components.size;
  }

  add(instance: object, { phase = 0, autoStartup = true }: LifecycleOptions): void {
    const component = { instance, phase, autoStartup, started: false } as Component;
    if (!this.components.has(instance)) this.components.set(instance, component);
  }

  /** If one fails, those that this call started are stopped again. */
  async start(which: 'all' | 'automatic'): Promise<void> {
    const stopped = this.byPhase().filter(({ started }) => !started);
    const due = stopped.filter(({ autoStartup }) => autoStartup || which === 'all');
    for (const component of due) {
      try {
        await component.instance.start();
        component.started = true;
      } catch (error) {
        await stopEach(due);
        throw error;
      }
    }
  }

  stop(wait?: Wait): Promise<void> {
    return stopEach(this.byPhase(), wait);
  }

  private byPhase(): Component[] {
    return [...this.components.values()].sort((a, b) => a.phase - b.phase || 0);
  }
}

async function stopEach(components: Component[], wait: Wait = (work) => work): Promise<void> {
  for (const component of components.filter(({ started }) => started).reverse()) {
    component.started = false;
    const name = `${classNameOf(component.instance)}.stop`;
    const log = (error: unknown): void => logError(`${name} failed`, error);
    await wait(attempt(() => component.instance.stop()).catch(log), name);
  }
}
