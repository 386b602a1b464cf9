import { tracingChannel, type TracingChannel } from 'node:diagnostics_channel';
import type { EventPlugin } from '../core/plugin.js';
import { DONE, isThenable } from '../support/promises.js';

interface TraceMessage {
  readonly event: unknown;
  readonly listenerId?: string;
  error?: unknown;
}

type Channels = TracingChannel<unknown, TraceMessage>;

const publishes: Channels = tracingChannel('nestjs-context-events:publish');
const calls: Channels = tracingChannel('nestjs-context-events:listener');

/** Shows publishes and listener calls on `diagnostics_channel`, while somebody subscribes. */
export const tracingPlugins: readonly EventPlugin[] = [
  {
    isActive: subscriberTest(publishes),
    aroundPublish: (event, publish) => trace(publishes, { event }, publish) as Promise<void>,
  },
  {
    isActive: subscriberTest(calls),
    aroundCall: ({ id }, event, _publication, call) => trace(calls, { event, listenerId: id }, call),
  },
];

// A TracingChannel's own `hasSubscribers` looks its five channels up for each event.
function subscriberTest({ start, end, error, asyncStart, asyncEnd }: Channels): () => boolean {
  return () =>
    start.hasSubscribers ||
    end.hasSubscribers ||
    error.hasSubscribers ||
    asyncStart.hasSubscribers ||
    asyncEnd.hasSubscribers;
}

/**
 * Like `tracePromise`, which would turn a plain result into a promise and so make a traced listener
 * asynchronous. Here such a call gets its `asyncStart` and `asyncEnd` at once.
 */
function trace(channels: Channels, message: TraceMessage, action: () => unknown): unknown {
  const fail = (error: unknown): never => {
    message.error = error;
    channels.error.publish(message);
    throw error;
  };
  const finish = (): void => {
    channels.asyncStart.publish(message);
    channels.asyncEnd.publish(message);
  };
  return channels.start.runStores(message, () => {
    let waiting = false;
    try {
      const result = action();
      waiting = result !== DONE && isThenable(result);
      return waiting ? Promise.resolve(result).catch(fail).finally(finish) : result;
    } catch (error) {
      return fail(error);
    } finally {
      channels.end.publish(message);
      if (!waiting) finish();
    }
  });
}
