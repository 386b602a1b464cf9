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

// Constants, which the compiler folds. A TracingChannel's own `hasSubscribers` is five look-ups for each event.
const { start: p1, end: p2, error: p3, asyncStart: p4, asyncEnd: p5 } = publishes;
const { start: c1, end: c2, error: c3, asyncStart: c4, asyncEnd: c5 } = calls;

/** Shows publishes and listener calls on `diagnostics_channel`, while somebody subscribes. */
export const tracingPlugins: readonly EventPlugin[] = [
  {
    isActive: () =>
      p1.hasSubscribers || p2.hasSubscribers || p3.hasSubscribers || p4.hasSubscribers || p5.hasSubscribers,
    aroundPublish: (event, publish) => trace(publishes, { event }, publish) as Promise<void>,
  },
  {
    isActive: () =>
      c1.hasSubscribers || c2.hasSubscribers || c3.hasSubscribers || c4.hasSubscribers || c5.hasSubscribers,
    aroundCall: ({ id }, event, _publication, call) => trace(calls, { event, listenerId: id }, call),
  },
];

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
