import { EventEmitter2 } from '@nestjs/event-emitter';
import { attempt, once } from '../support/promises.js';

type Emit = (this: EventEmitter2, ...args: unknown[]) => unknown;
type EmitMethods = Record<'emit' | 'emitAsync', Emit>;

/** Told of each emit that has a name, before the emitter's own listeners. */
export interface EmitWatcher {
  emit(name: string, payload: unknown): void;
  emitAsync(name: string, payload: unknown): Promise<void>;
  /** Whether the name has a listener outside the emitter. */
  hears(name: string): boolean;
}

/** What an emitter says of its own listeners. */
const OWN_EVENTS = new Set(['newListener', 'removeListener']);

const taps = new WeakMap<EventEmitter2, EmitterTap>();

/**
 * Leads `emit` and `emitAsync` of an emitter that has a tap through that tap, and returns the methods as they were. It
 * is done on the class, before any provider is made, because a constructor may keep `emitter.emit.bind(emitter)`.
 * `onAny` would not do: it cannot tell the two apart, it adds to the results of `emitAsync`, and it silences an `error`
 * event that nobody hears.
 */
export const prepareEmitters = once((): EmitMethods => {
  const prototype = EventEmitter2.prototype as unknown as EmitMethods;
  const originals: EmitMethods = { emit: prototype.emit, emitAsync: prototype.emitAsync };
  for (const method of ['emit', 'emitAsync'] as const) {
    prototype[method] = function (...args) {
      const tap = taps.get(this);
      return tap ? tap[method](...args) : originals[method].apply(this, args);
    };
  }
  return originals;
});

/** Tells a watcher of one emitter's emits. */
export class EmitterTap {
  /** Its app has closed. The tap stays, so that a late emit is reported, until the emitter serves another app. */
  isRetired = false;
  /** Of an app that shares the emitter. */
  private readonly earlier: EmitterTap | undefined;

  constructor(
    private readonly emitter: EventEmitter2,
    private readonly watcher: EmitWatcher,
  ) {
    let earlier = taps.get(emitter);
    while (earlier?.isRetired) earlier = earlier.earlier;
    this.earlier = earlier;
    taps.set(emitter, this);
  }

  emit(event?: unknown, ...values: unknown[]): unknown {
    const name = this.nameOf(event);
    if (name !== undefined) this.watcher.emit(name, values[0]);
    if (this.isErrorHeardElsewhere(name)) return false;
    return this.passOn('emit', event, ...values);
  }

  async emitAsync(event?: unknown, ...values: unknown[]): Promise<unknown> {
    const name = this.nameOf(event);
    const publishing = attempt(() => name !== undefined && this.watcher.emitAsync(name, values[0]));
    if (this.isErrorHeardElsewhere(name)) return publishing.then(() => []);
    const emitting = new Promise((resolve) => resolve(this.passOn('emitAsync', event, ...values)));
    const [results] = await Promise.all([emitting, publishing]);
    return results;
  }

  /** Reaches the emitter's listeners alone. */
  emitUntapped(name: string, payload: unknown): unknown {
    return this.hasListeners(name) ? this.passOn('emitAsync', name, payload) : undefined;
  }

  // The emitter's own hasListeners() leaves out onAny if wildcards are on.
  hasListeners(name: string): boolean {
    return this.emitter.listeners(name).length > 0 || this.emitter.listenersAny().length > 0;
  }

  private passOn(method: keyof EmitMethods, ...args: unknown[]): unknown {
    return this.earlier ? this.earlier[method](...args) : prepareEmitters()[method].apply(this.emitter, args);
  }

  /** The emitter throws an `error` that it has no listener for, and does not know of those that have been moved. */
  private isErrorHeardElsewhere(name: string | undefined): boolean {
    return name === 'error' && !this.hasListeners(name) && this.watcher.hears(name);
  }

  // A symbol has no name that a listener of ours could give.
  private nameOf(event: unknown): string | undefined {
    const segments: unknown[] = Array.isArray(event) ? event : [event];
    if (segments.some((segment) => typeof segment === 'symbol')) return undefined;
    const name = segments.join((this.emitter as { delimiter?: string }).delimiter ?? '.');
    return OWN_EVENTS.has(name) ? undefined : name;
  }
}
