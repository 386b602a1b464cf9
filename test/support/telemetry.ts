import { afterAll, afterEach } from '@jest/globals';
import { context, metrics, propagation, trace } from '@opentelemetry/api';
import { MeterProvider, MetricReader } from '@opentelemetry/sdk-metrics';
import { InMemorySpanExporter, NodeTracerProvider, SimpleSpanProcessor } from '@opentelemetry/sdk-trace-node';

class Reader extends MetricReader {
  async onForceFlush() {}
  async onShutdown() {}
}

/** Starts the real SDK for a test file. */
export function useTelemetry() {
  const exporter = new InMemorySpanExporter();
  const reader = new Reader();
  new NodeTracerProvider({ spanProcessors: [new SimpleSpanProcessor(exporter)] }).register();
  metrics.setGlobalMeterProvider(new MeterProvider({ readers: [reader] }));
  afterEach(() => exporter.reset());
  afterAll(() => {
    for (const api of [context, metrics, propagation, trace]) api.disable();
  });
  return {
    spans: () => exporter.getFinishedSpans(),
    inSpan: (name: string, work: () => Promise<unknown>) =>
      trace.getTracer('test').startActiveSpan(name, (span) => work().finally(() => span.end())),
    /** The data points of each metric, by its name. */
    async collect(this: void): Promise<Record<string, any[]>> {
      const all = (await reader.collect()).resourceMetrics.scopeMetrics.flatMap((scope) => scope.metrics);
      return Object.fromEntries(all.map(({ descriptor, dataPoints }) => [descriptor.name, dataPoints]));
    },
  };
}
