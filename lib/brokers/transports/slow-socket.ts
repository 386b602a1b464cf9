import type { Socket } from 'node:net';
import { setTimeout } from 'node:timers';

const LOOK_MS = 5;
/** Each side takes the other for dead if nothing moves, so a little is read all the same. */
const TRICKLE_MS = 1000;

/** Makes the peer wait while `isFull`, for a client that calls `read` whenever its socket is readable. */
export function slowDownWhile(socket: Socket, isFull: () => boolean): void {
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
