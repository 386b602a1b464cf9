import { AsyncResource } from 'node:async_hooks';
import type { Publication } from '../events/publication.js';
import { Pacer } from '../executor/pacer.js';
import type { Scheduler, Task } from '../executor/task-executor.js';
import { describeCall, type Listener } from '../listeners/listener.js';
import { DONE, isThenable } from '../support/promises.js';
import type { ErrorPolicy } from './error-policy.js';
import { type Outlet, publishReplies } from './replies.js';
import type { RunawayGuard } from './runaway-guard.js';

/** Runs one listener away from its plan: on the executor, or for a plugin that had put it off. */
export class ListenerRunner {
  /** Set at shutdown: async listeners then run in line, so that traffic cannot keep the executor busy. */
  draining = false;
  private readonly pacer = new Pacer();

  constructor(
    private readonly outlet: Outlet,
    readonly scheduler: Scheduler,
    private readonly guard: RunawayGuard,
    private readonly errors: ErrorPolicy,
    private readonly detach: (task: Task) => Promise<void>,
  ) {}

  /** Calls the listener and publishes its replies. Rejects with its error. */
  call(listener: Listener, event: unknown, publication: Publication): Promise<void> {
    try {
      const result = listener.invoke(event, publication);
      if (result === undefined || result === DONE) return DONE;
      if (!isThenable(result)) return publishReplies(this.outlet, listener, result, publication);
      return Promise.resolve(result).then((value) =>
        publishReplies(this.outlet, listener, value, publication),
      );
    } catch (error) {
      return Promise.reject(error);
    }
  }

  /** Hands the listener to the executor, or runs it in line if there is no room. Its error is only reported. */
  callOnExecutor(listener: Listener, event: unknown, publication: Publication): Promise<void> {
    const run = this.backgroundTask(listener, event, publication);
    // Captured now: a queued task would otherwise run in the context of whichever request freed its slot.
    const context = new AsyncResource('ApplicationListener');
    if (!this.draining && this.scheduler.offer(() => context.runInAsyncScope(run))) return DONE;
    return this.pacer.run(run);
  }

  /** A detached call whose error is only reported. It counts as under way from now on. */
  backgroundTask(listener: Listener, event: unknown, publication: Publication): Task {
    const activity = this.guard.hold(publication, describeCall, listener);
    const release = (): void => this.guard.release(publication, activity);
    const task: Task = () => {
      const outcome = this.call(listener, event, publication);
      if (outcome !== DONE) {
        return outcome.then(release, (error) =>
          this.errors.report(error, publication.event, listener.id).then(release),
        );
      }
      release();
      return DONE;
    };
    return () => this.detach(task);
  }
}
