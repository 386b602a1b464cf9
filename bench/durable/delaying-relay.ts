import { once } from 'node:events';
import { type AddressInfo, connect, createServer } from 'node:net';

/** A loopback relay to the database, which holds each request back for a millisecond, as a network would. */
export async function startDelayingRelay(databaseUrl: string): Promise<{ url: string; close: () => void }> {
  const url = new URL(databaseUrl);
  const port = Number(url.port);
  const relay = createServer({ noDelay: true }, (client) => {
    const database = connect({ port, host: '127.0.0.1', noDelay: true });
    client.on('data', (chunk) => setTimeout(() => database.write(chunk), 1));
    database.pipe(client);
    client.on('error', () => {}).on('close', () => database.destroy());
    database.on('error', () => client.destroy());
  });
  await once(relay.listen(0, '127.0.0.1'), 'listening');
  url.port = String((relay.address() as AddressInfo).port);
  return { url: url.href, close: () => void relay.close() };
}
