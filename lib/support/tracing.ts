import { tracingChannel, type TracingChannel } from 'node:diagnostics_channel';
import { DONE, isThenable } from './promises.js';

interface TraceMessage {
  readonly event: unknown;
  readonly listenerId?: string;
  error?: unknown;
}

type Channels = TracingChannel<unknown, TraceMessage>;

export const publishChannels: Channels = tracingChannel('nestjs-context-events:publish');
export const listenerChannels: Channels = tracingChannel('nestjs-context-events:listener');

// Spelled out on constants, which the compiler folds. A TracingChannel's own `hasSubscribers` is five look-ups.
const [p1, p2, p3, p4, p5] = partsOf(publishChannels);
const [l1, l2, l3, l4, l5] = partsOf(listenerChannels);

export function tracesPublishes(): boolean {
  return (
    p1.hasSubscribers || p2.hasSubscribers || p3.hasSubscribers || p4.hasSubscribers || p5.hasSubscribers
  );
}

export function tracesListeners(): boolean {
  return (
    l1.hasSubscribers || l2.hasSubscribers || l3.hasSubscribers || l4.hasSubscribers || l5.hasSubscribers
  );
}

function partsOf({
  start,
  end,
  error,
  asyncStart,
  asyncEnd,
}: Channels): Five<{ readonly hasSubscribers: boolean }> {
  return [start, end, error, asyncStart, asyncEnd];
}

type Five<T> = [T, T, T, T, T];

/**
 * Like `tracePromise`, which would turn a plain result into a promise and so make a traced listener
 * asynchronous. Here such a call gets its `asyncStart` and `asyncEnd` at once.
 */
export function trace(channels: Channels, message: TraceMessage, action: () => unknown): unknown {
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
