import { tracingChannel, type TracingChannel } from 'node:diagnostics_channel';
import { DONE, isThenable } from './promises.js';

interface TraceMessage {
  readonly event: unknown;
  readonly listenerId?: string;
  error?: unknown;
}

// Node has had `hasSubscribers` since 20.13; its type definitions for Node 20 lack it.
type Channels = TracingChannel<unknown, TraceMessage> & { readonly hasSubscribers: boolean };

export const publishChannels = tracingChannel('nestjs-context-events:publish') as Channels;
export const listenerChannels = tracingChannel('nestjs-context-events:listener') as Channels;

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
