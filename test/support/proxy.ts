import { once } from 'node:events';
import { type AddressInfo, connect, createServer, type Socket } from 'node:net';

type Direction = 'requests' | 'answers';

/** A loopback relay to a test's database. It can stop reading in one direction, with its connections open. */
export async function startProxy(url: string) {
  const target = new URL(url);
  const links = new Set<Record<Direction, Socket>>();
  let stalled: Direction | undefined;
  let trigger: string | undefined;
  const relay = createServer((requests) => {
    const answers = connect(Number(target.port), target.hostname);
    const link = { requests, answers };
    links.add(link);
    for (const [from, to] of [
      [requests, answers],
      [answers, requests],
    ]) {
      from.setNoDelay().on('error', () => {});
      from.on('data', (chunk) => to.write(chunk));
      from.on('close', () => links.delete(link) && to.destroy());
    }
    requests.on('data', (chunk) => trigger && chunk.includes(trigger) && proxy.stall('answers'));
    if (stalled) link[stalled].pause();
  }).listen(0, '127.0.0.1');
  await once(relay, 'listening');
  const proxy = {
    url: url.replace(`:${target.port}`, `:${(relay.address() as AddressInfo).port}`),
    stall(direction: Direction) {
      stalled = direction;
      for (const link of links) link[direction].pause();
    },
    /** From the first request that holds the text on, no answer is read, as by a process that has frozen. */
    stallAnswersAt(text: string) {
      trigger = text;
    },
    mend() {
      stalled = trigger = undefined;
      for (const link of links) for (const socket of Object.values(link)) socket.resume();
    },
    async close() {
      for (const link of links) for (const socket of Object.values(link)) socket.destroy();
      await once(relay.close(), 'close');
    },
  };
  return proxy;
}
