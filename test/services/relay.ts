import { once } from 'node:events';
import { type AddressInfo, connect, createServer, type Socket } from 'node:net';

/** A loopback relay to a test's broker, which can be cut. */
export async function startRelay(port: number) {
  const sockets = new Set<Socket>();
  let isOpen = true;
  const server = createServer((client) => {
    if (!isOpen) return client.destroy();
    const broker = connect(port, '127.0.0.1');
    for (const [from, to] of [
      [client, broker],
      [broker, client],
    ]) {
      sockets.add(from);
      from.setNoDelay().on('error', () => {});
      from.on('close', () => sockets.delete(from) && to.end());
    }
    broker.pipe(client);
    client.on('data', (chunk) => broker.write(relay.rewrite?.(chunk.toString('latin1')) ?? chunk, 'latin1'));
  }).listen(0, '127.0.0.1');
  await once(server, 'listening');
  const relay = {
    address: `127.0.0.1:${(server.address() as AddressInfo).port}`,
    /** Changes each piece that a client sends. */
    rewrite: undefined as ((request: string) => string) | undefined,
    setOpen(this: void, value: boolean) {
      isOpen = value;
      if (!value) for (const socket of sockets) socket.destroy();
    },
    async close() {
      relay.setOpen(false);
      await once(server.close(), 'close');
    },
  };
  return relay;
}
