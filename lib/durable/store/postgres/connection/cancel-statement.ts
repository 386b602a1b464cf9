import { setTimeout as sleep } from 'node:timers/promises';
import type { Client } from 'pg';

/** A server drops a request that comes before the statement has begun, so it is repeated. */
const REPEAT_MS = 500;

/** The parts of pg that its types leave out. Its own `cancel` knows nothing of TLS, by which some proxies route. */
interface Wire {
  readonly ssl: unknown;
  readonly sslNegotiation?: string;
  connect(portOrPath: number | string, host?: string): void;
  requestSsl(): void;
  cancel(processId: number, secretKey: number): void;
}

interface Session {
  readonly processID: number;
  readonly secretKey: number;
}

/** Asks the server to cancel the statement of `busy`, until `signal` aborts. `newClient` gives one that is not connected. */
export async function keepCancelling(
  busy: Client,
  newClient: () => Client,
  signal: AbortSignal,
): Promise<void> {
  const messengers: Client[] = [];
  try {
    while (!signal.aborted) {
      const messenger = newClient();
      messengers.push(messenger);
      sendCancelRequest(messenger, busy as Client & Session);
      await sleep(REPEAT_MS, undefined, { signal, ref: false });
    }
  } catch {
    // Aborted, or no request can be sent. Either way the caller closes the connection.
  }
  for (const { connection } of messengers) connection.stream.destroy();
}

function sendCancelRequest({ connection, host, port }: Client, { processID, secretKey }: Session): void {
  const wire = connection as unknown as Wire;
  connection.on('error', () => {});
  connection.once(wire.ssl ? 'sslconnect' : 'connect', () => wire.cancel(processID, secretKey));
  if (wire.ssl && wire.sslNegotiation !== 'direct') connection.once('connect', () => wire.requestSsl());
  if (host.startsWith('/')) wire.connect(`${host}/.s.PGSQL.${port}`);
  else wire.connect(port, host);
}
