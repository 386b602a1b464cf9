import { setImmediate, setTimeout as sleep } from 'node:timers/promises';
import { entryOf } from '../../support/maps.js';
import { DONE } from '../../support/promises.js';
import type { Session } from '../session.js';
import { IN_FLIGHT, type IncomingMessage, type Take, type Transport } from '../transport.js';
import { readHeaders } from './clients.js';

const LOOK_MS = 10;

/** A broker for tests. Give the same one to each app. */
export interface InMemoryBroker extends Transport {
  /** The CloudEvents that apps have sent, oldest first. */
  readonly sent: readonly Readonly<Record<string, unknown>>[];
  /** Adds a message as another service would. An object is sent as JSON. */
  deliver(body: object | string, headers?: Readonly<Record<string, string>>): void;
  /** Resolves when each group that has a running app has taken in all messages. */
  drained(): Promise<void>;
}

/** A broker for tests, which keeps every message. A group that is new begins with the first. */
export function inMemoryBroker(): InMemoryBroker {
  const messages: IncomingMessage[] = [];
  const sent: Record<string, unknown>[] = [];
  const groups = new Map<string, Group>();
  const groupNamed = (name: string): Group => entryOf(groups, name, () => new Group(messages));
  const add = (message: IncomingMessage): void => {
    messages.push(message);
    for (const group of groups.values()) group.wake();
  };
  return {
    label: 'The in-memory broker',
    sent,
    load: () => DONE,
    openSender: () =>
      Promise.resolve(({ body }) => {
        sent.push(JSON.parse(body.toString()) as Record<string, unknown>);
        add({ body, headers: {} });
        return DONE;
      }),
    subscribe(session, { group }) {
      groupNamed(group).attend(session);
      return DONE;
    },
    openReceiver(session, { group }, take) {
      groupNamed(group).join(session, take);
      return DONE;
    },
    deliver(body, headers = {}) {
      const isRaw = typeof body === 'string' || Buffer.isBuffer(body);
      add({
        body: Buffer.from(isRaw ? body : JSON.stringify(body)),
        headers: readHeaders(Object.entries(headers)),
      });
    },
    async drained() {
      await Promise.all(Array.from(groups.values(), (group) => group.drained()));
    },
  };
}

/** Gives the messages to the member that came first. */
class Group {
  private reading = DONE;
  private position = 0;
  private readonly members = new Set<Take>();
  /** Also those of apps that do not read just now. */
  private readonly sessions = new Set<Session>();

  constructor(private readonly messages: readonly IncomingMessage[]) {}

  attend(session: Session): void {
    session.onClose(() => this.sessions.delete(session));
    this.sessions.add(session);
  }

  async drained(): Promise<void> {
    for (;;) {
      await this.reading;
      // An app that has given its messages back has a new session by then.
      await setImmediate();
      if (this.sessions.size === 0 || this.position === this.messages.length) return;
      await sleep(LOOK_MS);
    }
  }

  join(session: Session, take: Take): void {
    session.onClose(() => this.members.delete(take));
    this.members.add(take);
    this.wake();
  }

  wake(): void {
    this.reading = this.reading.then(() => this.read());
  }

  private async read(): Promise<void> {
    for (const take of this.members) {
      try {
        while (this.position < this.messages.length) {
          const batch = this.messages.slice(this.position, this.position + IN_FLIGHT);
          await Promise.all(batch.map(take));
          this.position += batch.length;
        }
      } catch {
        this.members.delete(take);
      }
    }
  }
}
