import { type BatchObservableCallback, metrics, type Observable } from '@opentelemetry/api';
import type { PluginHost } from '../context/plugin-host.js';
import type { EventPlugin } from '../core/plugin.js';
import type { DurablePort } from '../durable/durable-port.js';
import type { Publication } from '../events/publication.js';
import type { Listener } from '../listeners/listener.js';
import { errorAttributes, LISTENER_ID, listenerAttributes, SCOPE } from './conventions.js';
import { DURABLE_GAUGES } from './durable-gauges.js';
import { isFailure, watchCall } from './watch-call.js';

/** As the conventions advise. The SDK's own suit milliseconds. */
const BUCKETS = [0.005, 0.01, 0.025, 0.05, 0.075, 0.1, 0.25, 0.5, 0.75, 1, 2.5, 5, 7.5, 10];

/** Measures listeners, and reads the executor's queue and the store's counts when the SDK collects. */
export class MetricsPlugin implements EventPlugin {
  private readonly meter = metrics.getMeter(SCOPE);
  private readonly duration = this.meter.createHistogram('messaging.process.duration', {
    description: 'How long a call of a listener took.',
    unit: 's',
    advice: { explicitBucketBoundaries: BUCKETS },
  });
  private readonly failures = this.meter.createCounter('nestjs_events.listener.failures', {
    description: 'The calls of a listener that failed.',
    unit: '{call}',
  });
  private readonly observers = new Map<BatchObservableCallback, Observable[]>();

  constructor(
    private readonly host: PluginHost,
    private readonly durable: DurablePort | undefined,
  ) {
    durable?.onFailure((listenerId, event, error) => this.countFailure(listenerId, event, error));
  }

  aroundCall(
    { id }: Listener,
    _event: unknown,
    { event, delivery }: Publication,
    call: () => unknown,
  ): unknown {
    const began = performance.now();
    return watchCall(call, (thrown) => {
      const failure = isFailure(thrown, delivery) ? thrown : undefined;
      const attributes = { ...listenerAttributes(id, event), ...(failure && errorAttributes(failure.error)) };
      this.duration.record((performance.now() - began) / 1000, attributes);
      // A durable attempt can also fail without its call, so it is counted where that is decided.
      if (failure && !delivery) this.countFailure(id, event, failure.error);
    });
  }

  bootstrap(): void {
    const queued = this.gauge(
      'executor.queue.length',
      '{task}',
      'The async listeners that wait for the executor.',
    );
    this.observe([queued], (result) => result.observe(queued, this.host.executorQueueLength));

    const { durable } = this;
    if (!durable) return;
    const gauges = new Map(
      DURABLE_GAUGES.map(({ name, unit, description, read }) => [this.gauge(name, unit, description), read]),
    );
    this.observe([...gauges.keys()], async (result) => {
      for (const counts of (await durable.publications.counts()).listeners) {
        const attributes = { [LISTENER_ID]: counts.listenerId };
        for (const [gauge, read] of gauges) result.observe(gauge, read(counts), attributes);
      }
    });
  }

  stop(): void {
    for (const [callback, gauges] of this.observers)
      this.meter.removeBatchObservableCallback(callback, gauges);
  }

  abort(): void {
    this.stop();
  }

  private gauge(name: string, unit: string, description: string): Observable {
    return this.meter.createObservableGauge(`nestjs_events.${name}`, { unit, description });
  }

  private observe(gauges: Observable[], callback: BatchObservableCallback): void {
    this.observers.set(callback, gauges);
    this.meter.addBatchObservableCallback(callback, gauges);
  }

  private countFailure(listenerId: string, event: unknown, error: unknown): void {
    this.failures.add(1, { ...listenerAttributes(listenerId, event), ...errorAttributes(error) });
  }
}
