import { AsyncResource } from 'node:async_hooks';
import type { PluginHost } from '../../context/plugin-host.js';
import type { EventSerializer } from '../../serialization/event-serializer.js';
import { UnknownClassError } from '../../serialization/unknown-class-error.js';
import { classNameOf, describeError, logWarning } from '../../support/log.js';
import { DONE } from '../../support/promises.js';
import { type Attempt, InterruptionError } from './attempt.js';
import type { CapturedContext, ContextCarrier } from '../propagation/context-carrier.js';
import type { DurableListener } from '../durable-listener.js';
import type { Cluster, Job, JobData, Outcome, Placement } from '../store/event-store.js';
import { isNamedIn, type RemoteListeners } from '../cluster/remote-listeners.js';

const ANSWER_LIFE_MS = 1000;

export interface RunnerParts {
  readonly host: PluginHost;
  readonly serializer: EventSerializer;
  readonly carrier: ContextCarrier;
  readonly cluster: Cluster;
  readonly remoteListeners: RemoteListeners;
  /** Brings `remoteListeners` up to date. */
  readonly look: () => Promise<void>;
  readonly onFailure: (listenerId: string, event: object, error: unknown) => void;
}

interface ReadJob {
  readonly event: object;
  readonly context: CapturedContext;
}

/** What the error handler gets in place of an event that cannot be read. */
class UnreadableEvent {
  constructor(readonly deliveryId: string) {}
}

/** Reads stored events, and runs the user's code on each in that event's own context. */
export class JobRunner {
  private readonly answers = new Map<string, { readonly isRead: Promise<boolean>; readonly time: number }>();
  private readonly warned = new Set<string>();

  constructor(private readonly parts: RunnerParts) {}

  /** Never rejects. */
  async run(listener: DurableListener, attempt: Attempt): Promise<Outcome> {
    const { job } = attempt;
    const returned: Outcome = { job, result: 'returned', delaySeconds: 0 };
    let read: ReadJob;
    try {
      read = this.read(listener, job.data);
    } catch (error) {
      if (await this.isForAnotherInstance(listener, job.data, error)) return returned;
      return this.fail(attempt, new UnreadableEvent(job.id), error, true);
    }
    const { event } = read;
    const endWork = this.parts.host.beginWork(() => `${listener.id} on ${classNameOf(event)}`, true);
    try {
      await Promise.race([this.inContext(read, () => this.call(listener, event, attempt)), attempt.aborted]);
      return attempt.mayHaveWoundDown ? returned : { job, result: 'completed' };
    } catch (error) {
      if (attempt.mayHaveWoundDown) return returned;
      return await this.fail(attempt, event, error, this.mayRetry(listener, event, error));
    } finally {
      endWork();
    }
  }

  /** For an event from an instance that lacks the listener. Nothing if it has to be left to another instance. */
  async place(
    listener: DurableListener,
    { id, data }: Pick<Job, 'id' | 'data'>,
  ): Promise<Placement | undefined> {
    try {
      const read = this.read(listener, data);
      let placement: Placement | undefined;
      const place = (): Promise<void> => {
        placement = listener.place(read.event);
        return DONE;
      };
      // A propagator that fails just now must not cost the event its place in the order.
      await this.inContext(read, place).catch(place);
      return placement;
    } catch (error) {
      return (await this.isForAnotherInstance(listener, data, error)) ? undefined : listener.placeAlone(id);
    }
  }

  private read({ listener }: DurableListener, data: JobData): ReadJob {
    return {
      event: this.parts.serializer.read(data, listener.types),
      context: this.parts.carrier.read(data),
    };
  }

  // In a resource of its own, so that not even `enterWith` passes one event's context to the next.
  private inContext({ context }: ReadJob, task: () => Promise<void>): Promise<void> {
    return new AsyncResource('DurableListener').runInAsyncScope(() =>
      this.parts.carrier.restore(context, task),
    );
  }

  private async call(listener: DurableListener, event: object, { job, delivery }: Attempt): Promise<void> {
    const { unfiltered } = job.data;
    if (unfiltered) {
      if (!(await listener.wantsRemote(event, unfiltered.sourceClasses))) return;
      // Throws what would have rejected the publish, had the publisher had the listener.
      listener.place(event);
    }
    await this.parts.host.deliver(listener.listener, event, delivery);
  }

  private mayRetry(listener: DurableListener, event: object, error: unknown): boolean {
    try {
      return error instanceof InterruptionError || listener.mayRetry(error);
    } catch (thrown) {
      void this.parts.host.reportError(thrown, event, listener.id);
      return true;
    }
  }

  private async fail(
    { job, aborted }: Attempt,
    event: object,
    error: unknown,
    mayRetry: boolean,
  ): Promise<Outcome> {
    const delivery = { id: job.id, attempt: job.attempt, final: job.isLastAttempt || !mayRetry };
    this.parts.onFailure(job.listenerId, event, error);
    // An error handler that hangs must not keep the slot.
    await Promise.race([this.parts.host.reportError(error, event, job.listenerId, delivery), aborted]).catch(
      () => {},
    );
    return { job, result: 'failed', error: describeError(error), mayRetry };
  }

  /** During a deploy, other instances may have a class, a version or a form of the listener that this one lacks. */
  private async isForAnotherInstance(
    listener: DurableListener,
    data: JobData,
    error: unknown,
  ): Promise<boolean> {
    const name = error instanceof UnknownClassError ? error.storedName : String(data?.event);
    // With no answer from the store, no attempt is spent.
    const isForAnother = await this.canAnotherRead(listener, data, error).catch(() => true);
    const message =
      `${listener.id} leaves stored events with "${name}" to other instances, because this one lacks that class, ` +
      'that version of it, or the listener for it. They wait until an instance that can read them runs the listener.';
    if (isForAnother && !this.warned.has(message)) {
      this.warned.add(message);
      logWarning(message);
    }
    return isForAnother;
  }

  private async canAnotherRead(listener: DurableListener, data: JobData, error: unknown): Promise<boolean> {
    const { remoteListeners, look } = this.parts;
    const heardAs = data?.unfiltered?.heardAs ?? String(data?.event);
    if (!isNamedIn(listener.subscription(), heardAs)) {
      // The publisher may have learnt of a new form before this instance has.
      if (!remoteListeners.hears(listener.id, heardAs)) await look();
      return remoteListeners.hears(listener.id, heardAs);
    }
    return error instanceof UnknownClassError && this.isReadElsewhere(error.storedName, error.version);
  }

  private isReadElsewhere(name: string, version: number): Promise<boolean> {
    const now = performance.now();
    for (const [question, { time }] of this.answers) {
      if (now - time > ANSWER_LIFE_MS) this.answers.delete(question);
    }
    const question = `${version} ${name}`;
    const isRead = this.answers.get(question)?.isRead ?? this.parts.cluster.isReadElsewhere(name, version);
    if (!this.answers.has(question)) this.answers.set(question, { isRead, time: now });
    return isRead;
  }
}
