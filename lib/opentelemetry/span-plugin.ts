import { context, type Span, SpanKind, SpanStatusCode, trace } from '@opentelemetry/api';
import type { EventPlugin } from '../core/plugin.js';
import { labelOf } from '../events/named-event.js';
import type { Publication } from '../events/publication.js';
import type { Listener } from '../listeners/listener.js';
import { callAttributes, errorAttributes, publishAttributes, SCOPE } from './conventions.js';
import { watchCall } from './watch-call.js';

/** Makes a span of each publish, and a child of it for each call of a listener. */
export class SpanPlugin implements EventPlugin {
  private readonly tracer = trace.getTracer(SCOPE);

  aroundPublish(event: unknown, publish: () => Promise<void>): Promise<void> {
    const options = { kind: SpanKind.PRODUCER, attributes: publishAttributes(event) };
    return within(this.tracer.startSpan(`publish ${labelOf(event)}`, options), publish) as Promise<void>;
  }

  /** A listener that waits for a commit runs where the span of its publish is no longer the active one. */
  capture(): Span | undefined {
    return trace.getActiveSpan();
  }

  aroundCall({ id }: Listener, _event: unknown, publication: Publication, call: () => unknown): unknown {
    const { event, delivery } = publication;
    const attributes = callAttributes(id, event);
    if (delivery) {
      attributes['messaging.message.id'] = delivery.id;
      attributes['nestjs_events.attempt'] = delivery.attempt;
    }
    const publishSpan = publication.capturedBy(this);
    const parent = publishSpan ? trace.setSpan(context.active(), publishSpan) : context.active();
    const options = { kind: SpanKind.CONSUMER, attributes };
    return within(this.tracer.startSpan(`process ${labelOf(event)}`, options, parent), call);
  }
}

function within(span: Span, call: () => unknown): unknown {
  return watchCall(
    () => context.with(trace.setSpan(context.active(), span), call),
    (failure) => {
      if (failure)
        span.setStatus({ code: SpanStatusCode.ERROR }).setAttributes(errorAttributes(failure.error));
      span.end();
    },
  );
}
