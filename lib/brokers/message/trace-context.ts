import type { DurablePort } from '../../durable/durable-port.js';
import type { Envelope } from './cloud-event.js';

/** As the hint of `EventsTelemetryModule` has it. An app with no such module carries no trace. */
interface Span {
  readonly traceId: string;
  readonly spanId: string;
  readonly traceFlags: number;
  readonly traceState?: string;
}

type Trace = Pick<Envelope, 'traceparent' | 'tracestate'>;

const HINT = 'trace';
const TRACEPARENT = /^[\da-f]{2}-([\da-f]{32})-([\da-f]{16})-([\da-f]{2})/;

export function captureTrace(durable: DurablePort): Trace {
  const span = durable.hintNamed(HINT)?.capture() as Span | undefined;
  if (!span) return {};
  const flags = span.traceFlags.toString(16).padStart(2, '0');
  return {
    traceparent: `00-${span.traceId}-${span.spanId}-${flags}`,
    tracestate: span.traceState || undefined,
  };
}

export function restoreTrace(
  durable: DurablePort,
  { traceparent = '', tracestate }: Trace,
  run: () => Promise<void>,
): unknown {
  const hint = durable.hintNamed(HINT);
  if (!hint) return run();
  const [, traceId, spanId, flags] = TRACEPARENT.exec(traceparent) ?? [];
  const span = flags && { traceId, spanId, traceFlags: parseInt(flags, 16), traceState: tracestate };
  return hint.restore(span, run);
}
