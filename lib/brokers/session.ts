import { attempt, once } from '../support/promises.js';
import { withTimeLimit } from '../support/time-limit.js';

/** A broker that has gone silent never answers a goodbye. */
const GOODBYE_MS = 1000;

const LEFT = new Error('This instance has given its messages back.');

/** One connection to a broker, until its first failure. A transport never mends one: it gets a new session. */
export class Session {
  /** Resolves with the reason. */
  readonly ended: Promise<unknown>;
  private readonly controller = new AbortController();
  private readonly closers: (() => unknown)[] = [];

  /** `setBlocked` is for a broker that is connected and takes nothing for now, and with `undefined` for the end of that. */
  constructor(readonly setBlocked: (reason: string | undefined) => void) {
    this.ended = new Promise((resolve) => {
      this.controller.signal.addEventListener('abort', () => resolve(this.controller.signal.reason));
    });
  }

  get signal(): AbortSignal {
    return this.controller.signal;
  }

  /** It has ended by our own choice, through no fault of the broker. */
  get hasLeft(): boolean {
    return this.signal.reason === LEFT;
  }

  /** Only the first reason counts. */
  readonly end = (reason: unknown): void => this.controller.abort(reason);

  leave(): void {
    this.end(LEFT);
  }

  /** The last is called first. After the end it throws, which stops an opening that has been overtaken. */
  onClose(close: () => unknown): void {
    if (this.signal.aborted) attempt(close).catch(() => {});
    this.signal.throwIfAborted();
    this.closers.unshift(close);
  }

  readonly close = once(async (): Promise<void> => {
    this.end(new Error('The connection was closed.'));
    for (const close of this.closers)
      await withTimeLimit(attempt(close), GOODBYE_MS, () => {}).catch(() => {});
  });
}
