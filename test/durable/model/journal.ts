import { readFileSync } from 'node:fs';

/** The payload of an event. Times are milliseconds by the journal's clock. */
export interface Parcel {
  readonly id: string;
  readonly name: string;
  readonly key: string;
  /** Rises with the order of its key. */
  readonly number: number;
  readonly publishedAt: number;
  readonly inTransaction?: boolean;
  readonly priority?: number;
  /** Of one that is submitted. */
  readonly fate?: 'usual' | 'slow' | 'hopeless';
}

/** A line that a process has written. Its `type` says which other fields it has. */
export interface Entry {
  readonly at: number;
  readonly type: string;
  readonly pid: number;
  readonly [field: string]: any;
}

/** One call of a listener. */
export interface Attempt<Event = Parcel> {
  readonly listener: string;
  readonly delivery: string;
  readonly attempt: number;
  readonly event: Event;
  readonly pid: number;
  readonly at: number;
  /** Missing if its process was killed. */
  endedAt?: number;
  hasSucceeded?: boolean;
  /** When another instance took it over, or its own gave it up. */
  releasedAt?: number;
}

/** What the processes of the model test say that they have done, in the order of time. */
export class Journal {
  readonly attempts: Attempt<any>[] = [];
  private readonly entries: Entry[];

  constructor(path: string) {
    const lines = readFileSync(path, 'utf8').split('\n').slice(0, -1);
    this.entries = lines.map((line) => JSON.parse(line) as Entry).sort((a, b) => a.at - b.at);
    const running = new Map<string, Attempt>();
    for (const entry of this.entries) {
      const name = `${entry.pid} ${entry.call}`;
      if (entry.type === 'began') {
        const attempt = { ...entry } as unknown as Attempt;
        this.attempts.push(attempt);
        running.set(name, attempt);
      } else if (entry.type === 'ended') {
        Object.assign(running.get(name)!, { endedAt: entry.at, hasSucceeded: entry.hasSucceeded });
      }
    }
    const nameOf = ({ listener, delivery, attempt }: Entry | Attempt) => `${listener} ${delivery} ${attempt}`;
    const releases = new Map(
      this.all('released')
        .reverse()
        .map((entry) => [nameOf(entry), entry.at]),
    );
    for (const attempt of this.attempts) attempt.releasedAt = releases.get(nameOf(attempt));
  }

  all(type: string): Entry[] {
    return this.entries.filter((entry) => entry.type === type);
  }

  attemptsOf<Event = Parcel>(listenerId: string): Attempt<Event>[] {
    return this.attempts.filter(({ listener }) => listener === listenerId);
  }

  successesOf<Event = Parcel>(listenerId: string): Attempt<Event>[] {
    return this.attemptsOf<Event>(listenerId).filter(({ hasSucceeded }) => hasSucceeded);
  }
}
