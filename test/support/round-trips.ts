import { once } from 'node:events';
import { type AddressInfo, connect, createServer } from 'node:net';

/** A loopback proxy before the test's database, which counts how often a client speaks after an answer. */
export async function countRoundTrips(databaseUrl: string) {
  const url = new URL(databaseUrl);
  const databasePort = Number(url.port);
  let count = 0;
  const server = createServer((client) => {
    const database = connect(databasePort, '127.0.0.1');
    let answered = true;
    client.on('data', () => {
      if (answered) count++;
      answered = false;
    });
    database.on('data', () => {
      answered = true;
    });
    client.on('error', () => database.destroy());
    database.on('error', () => client.destroy());
    client.pipe(database).pipe(client);
  });
  await once(server.listen(0, '127.0.0.1'), 'listening');
  url.port = String((server.address() as AddressInfo).port);
  return {
    url: url.href,
    async during(task: () => Promise<unknown>) {
      const before = count;
      await task();
      return count - before;
    },
    close: () => once(server.close(), 'close'),
  };
}
