import { AsyncResource } from 'node:async_hooks';
import type { EventSerializer } from '../../serialization/event-serializer.js';
import { describeError } from '../../support/log.js';
import type { ContextPropagator } from './context-propagator.js';
import type { DeliveryData } from '../store/new-delivery.js';
import { forJsonb } from '../store/jsonb-text.js';

interface Carried {
  readonly propagator: ContextPropagator;
  readonly field: 'context' | 'hints';
}

/** An error is kept until the event is stored, so that it fails no publish which only other listeners hear. */
export type CapturedContext = readonly (Carried & { readonly value?: unknown; readonly error?: Error })[];

/** Runs the propagators: at the publish, and around each attempt. */
export class ContextCarrier {
  private readonly carried: Carried[];

  constructor(
    propagators: readonly ContextPropagator[],
    private readonly serializer: EventSerializer,
  ) {
    this.carried = propagators.map((propagator) => ({ propagator, field: 'context' }));
  }

  /** For context that a listener can do without: an instance that lacks the propagator runs it all the same. */
  addHint(propagator: ContextPropagator): void {
    this.carried.push({ propagator, field: 'hints' });
  }

  hintNamed(name: string): ContextPropagator | undefined {
    return this.carried.find(({ propagator, field }) => field === 'hints' && propagator.name === name)
      ?.propagator;
  }

  capture(): CapturedContext {
    return this.carried.map((carried) => {
      try {
        return { ...carried, value: carried.propagator.capture() };
      } catch (cause) {
        const message = `capture() of the propagator "${carried.propagator.name}" threw: ${describeError(cause).message}`;
        return { ...carried, error: new Error(message, { cause }) };
      }
    });
  }

  /** Adds the context to the data. */
  write(data: DeliveryData, captured: CapturedContext): DeliveryData {
    let written = data;
    for (const { propagator, field, value, error } of captured) {
      if (error) throw error;
      if (value === undefined) continue;
      const text = this.serializer.writeValue(value, `what the propagator "${propagator.name}" captured`);
      written = { ...written, [field]: { ...written[field], [forJsonb(propagator.name)]: text } };
    }
    return written;
  }

  /** Throws for context that this app cannot restore: a listener that runs with no tenant may see every tenant's rows. */
  read(data: DeliveryData): CapturedContext {
    for (const name of Object.keys(data.context ?? {})) this.checkKnown(name);
    return this.carried.map((carried) => {
      const texts = data[carried.field] ?? {};
      const name = forJsonb(carried.propagator.name);
      return {
        ...carried,
        value: Object.hasOwn(texts, name) ? this.serializer.readValue(texts[name]!) : undefined,
      };
    });
  }

  /** In a resource of its own, so that not even `enterWith` passes one event's context to the next. */
  restoreApart(captured: CapturedContext, task: () => Promise<void>): Promise<void> {
    return new AsyncResource('DurableListener').runInAsyncScope(
      captured.length === 0 ? task : () => this.restore(captured, task),
    );
  }

  /** Settles as `task` does, whatever a propagator does with its promise. The first propagator is outermost. */
  private async restore(captured: CapturedContext, task: () => Promise<void>): Promise<void> {
    const [first, ...rest] = captured;
    if (!first) return task();
    let running: Promise<void> | undefined;
    await first.propagator.restore(first.value, () => {
      running = this.restore(rest, task);
      running.catch(() => {});
      return running;
    });
    if (running) return running;
    throw new Error(
      `restore() of the propagator "${first.propagator.name}" did not call run. Call and return it.`,
    );
  }

  private checkKnown(name: string): void {
    if (this.carried.some(({ propagator }) => forJsonb(propagator.name) === name)) return;
    const quoted = JSON.stringify(name);
    throw new Error(
      `The delivery carries the context ${quoted}, and this app has no propagator of that name. Add it to ` +
        `"propagators". If no listener needs it, add { name: ${quoted}, capture() {}, restore: (_, run) => run() }.`,
    );
  }
}
