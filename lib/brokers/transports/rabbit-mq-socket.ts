import type { Socket } from 'node:net';
import { setTimeout } from 'node:timers';
import type { ChannelModel } from 'amqplib';

const LOOK_MS = 5;
/**
 * A little is read all the same, about 300 KB a second. Heartbeats must pass, and RabbitMQ drops a connection on which
 * one write waits for 30 seconds, which lasts until megabytes of the system's buffers are free.
 */
const TRICKLE_MS = 200;

/** amqplib makes a system call for each message and each acknowledgement. With this, those of one moment share it. */
export function joinWrites(connection: ChannelModel): void {
  const socket = socketOf(connection);
  const write = socket.write.bind(socket);
  socket.write = ((...args: Parameters<typeof write>) => {
    if (!socket.writableCorked) {
      socket.cork();
      process.nextTick(() => socket.uncork());
    }
    return write(...args);
  }) as Socket['write'];
}

/** Makes RabbitMQ wait while `isFull`. amqplib calls `read` whenever the socket is readable. */
export function slowDownWhile(connection: ChannelModel, isFull: () => boolean): void {
  const socket = socketOf(connection);
  const read = socket.read.bind(socket);
  let readAt = 0;
  let timer: NodeJS.Timeout | undefined;
  const wake = (): void => {
    timer = undefined;
    if (!socket.destroyed) socket.emit('readable');
  };
  socket.read = (size): unknown => {
    // Node itself asks for no bytes, to fill the socket's small buffer.
    if (size === 0) return read(0);
    if (isFull() && performance.now() - readAt < TRICKLE_MS) {
      timer ??= setTimeout(wake, LOOK_MS);
      return null;
    }
    readAt = performance.now();
    return read(size);
  };
}

function socketOf({ connection }: ChannelModel): Socket {
  return (connection as unknown as { stream: Socket }).stream;
}
