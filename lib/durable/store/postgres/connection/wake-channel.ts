import { createHash, randomUUID } from 'node:crypto';
import type { Socket } from 'node:net';
import { setTimeout as sleep } from 'node:timers/promises';
import type { Client } from 'pg';
import { logWarning } from '../../../../support/log.js';
import { withTimeLimit } from '../../../../support/time-limit.js';
import { sqlStateOf } from './database.js';
import type { ServerDatabase } from './server-database.js';
import { toAscii } from '../../../../support/to-ascii.js';

/** The gap after a notification doubles for as long as commits keep coming, so that under load many share one. */
const SHORTEST_GAP_MS = 5;
const LONGEST_GAP_MS = 50;
const RECONNECT_MS = 1000;
const PROBE_MS = 1000;
/** PostgreSQL takes 8,000 bytes. */
const LONGEST_PAYLOAD = 7000;
const BACKGROUND = { ref: false };

type OnWake = (listenerIds: readonly string[] | undefined) => void;

/** Wakes other instances through NOTIFY, on connections of our own. Polling makes up for whatever is lost here. */
export class WakeChannel {
  private readonly channel: string;
  private readonly sender = randomUUID();
  private unsent: Set<string> | 'anything' | undefined;
  private isSending = false;
  private isProven = false;
  private isClosed = false;

  constructor(
    private readonly database: ServerDatabase,
    schema: string,
    private readonly timeoutMs: number,
  ) {
    this.channel = `durable_${createHash('sha256').update(schema).digest('hex').slice(0, 24)}`;
  }

  /** With no ids, the others look at everything. */
  send(listenerIds: Iterable<string> | undefined): void {
    if (listenerIds && this.unsent !== 'anything') {
      this.unsent ??= new Set();
      for (const id of listenerIds) this.unsent.add(id);
    } else {
      this.unsent = 'anything';
    }
    if (!this.isSending) void this.sendAll();
  }

  async listen(onWake: OnWake): Promise<void> {
    while (!this.isClosed) {
      const client = this.database.newClient();
      const ended = new Promise((resolve) => client.once('end', resolve));
      const works = await this.subscribe(client, onWake).catch((error) => !isRefusal(error) && undefined);
      if (works === false) {
        warnOfPolling();
        await client.end();
        return;
      }
      if (works) await ended;
      else client.connection.stream.destroy();
      await sleep(RECONNECT_MS, undefined, BACKGROUND);
    }
  }

  close(): void {
    this.isClosed = true;
  }

  private async sendAll(): Promise<void> {
    this.isSending = true;
    let gap = SHORTEST_GAP_MS;
    while (this.unsent && !this.isClosed) {
      const listenerIds = this.unsent === 'anything' ? undefined : [...this.unsent];
      this.unsent = undefined;
      await this.notify({ sender: this.sender, listenerIds }).catch(() => {});
      await sleep(gap, undefined, BACKGROUND);
      gap = Math.min(2 * gap, LONGEST_GAP_MS);
    }
    this.isSending = false;
  }

  private async notify(message: { sender: string; listenerIds?: string[] }): Promise<void> {
    // As ASCII, so that its length is its size, and any server encoding takes it.
    const text = toAscii(JSON.stringify(message));
    const payload = text.length > LONGEST_PAYLOAD ? JSON.stringify({ sender: message.sender }) : text;
    await this.database.query('SELECT pg_notify($1, $2)', [this.channel, payload]);
  }

  /** False if notifications do not get through, as behind a pooler in transaction mode, where LISTEN seems to work. */
  private async subscribe(client: Client, onWake: OnWake): Promise<boolean> {
    const query = (text: string): Promise<unknown> =>
      withTimeLimit<unknown>(client.query(text), this.timeoutMs, () => Promise.reject(new Error('timeout')));
    client.on('notification', ({ payload }) => {
      this.isProven = true;
      const { sender, listenerIds } = parse(payload);
      if (sender !== this.sender) onWake(Array.isArray(listenerIds) ? listenerIds.map(String) : undefined);
    });
    await client.connect();
    // Whether the process has to stay up is not for this connection to say.
    (client.connection.stream as Socket).unref();
    await query(`LISTEN ${this.channel}`);
    // What was sent while nobody listened.
    onWake(undefined);
    if (this.isProven) return true;
    await this.notify({ sender: this.sender, listenerIds: [] });
    await sleep(PROBE_MS, undefined, BACKGROUND);
    // Whatever is on its way arrives before this answer, however slow the server is.
    await query('SELECT 1');
    if (!this.isProven) await query(`UNLISTEN ${this.channel}`);
    return this.isProven;
  }
}

function parse(payload: string | undefined): { sender?: unknown; listenerIds?: unknown } {
  try {
    return Object(JSON.parse(payload ?? '')) as object;
  } catch {
    return {};
  }
}

/** The server, or a proxy before it, does not support LISTEN. */
function isRefusal(error: unknown): boolean {
  return sqlStateOf(error) === '0A000';
}

function warnOfPolling(): void {
  logWarning(
    'The store of durable events gets no notifications, as behind PgBouncer in transaction mode, so the events of ' +
      'other instances are found by polling, once a second. Connect directly, or set notify: false.',
  );
}
