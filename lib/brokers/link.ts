import { setTimeout as sleep } from 'node:timers/promises';
import { describeError, logInfo, logWarning } from '../support/log.js';
import { once } from '../support/promises.js';
import { withTimeLimit } from '../support/time-limit.js';
import { Session } from './session.js';

const FIRST_PAUSE_MS = 100;
const LONGEST_PAUSE_MS = 5000;
/** Start-up waits this long for the broker, so that a queue is there when the app is. */
const START_UP_MS = 5000;
const QUIET_MS = 60_000;
const CREDENTIALS = /(?<=:\/\/)[^\s/]*@/g;

export interface LinkParts<Opened> {
  readonly listenerId: string;
  readonly brokerLabel: string;
  readonly open: (session: Session) => Promise<Opened>;
  readonly onObstacle: (obstacle: string | undefined) => void;
}

/** Keeps one session with a broker open, and says once when it cannot. */
export class Link<Opened> {
  /** Missing while the broker is away. */
  current: { readonly session: Session; readonly opened: Opened } | undefined;
  obstacle: string | undefined;
  private session: Session | undefined;
  private isLoggedAsAway = false;
  private lastWarning: { readonly obstacle: string; readonly at: number } | undefined;
  private readonly closing = new AbortController();

  constructor(private readonly parts: LinkParts<Opened>) {}

  /** Resolves when the first try has ended, either way. */
  readonly start = once((): Promise<void> => {
    const tried = new Promise<void>((resolve) => void this.keepOpen(resolve));
    return withTimeLimit(tried, START_UP_MS, () => this.setObstacle('has not answered yet'));
  });

  async close(): Promise<void> {
    this.closing.abort();
    await this.session?.close();
  }

  private async keepOpen(onTried: () => void): Promise<void> {
    const { signal } = this.closing;
    let pauseMs = FIRST_PAUSE_MS;
    while (!signal.aborted) {
      const began = performance.now();
      await this.runSession(onTried);
      if (this.session?.hasLeft) continue;
      if (performance.now() - began > LONGEST_PAUSE_MS) pauseMs = FIRST_PAUSE_MS;
      await sleep(pauseMs, undefined, { signal }).catch(() => {});
      pauseMs = Math.min(2 * pauseMs, LONGEST_PAUSE_MS);
    }
    onTried();
  }

  private async runSession(onTried: () => void): Promise<void> {
    const session = new Session((reason) => {
      if (!session.signal.aborted) this.setObstacle(reason && `takes no messages: ${reason}`);
    });
    this.session = session;
    this.parts.open(session).then((opened) => {
      if (session.signal.aborted) return;
      this.current = { session, opened };
      this.setObstacle(undefined);
      onTried();
    }, session.end);
    const reason = await session.ended;
    this.current = undefined;
    if (!session.hasLeft) this.setObstacle(`is away: ${causeOf(reason)}`);
    onTried();
    await session.close();
  }

  private setObstacle(trouble: string | undefined): void {
    if (this.closing.signal.aborted) return;
    this.obstacle = trouble && `${this.parts.brokerLabel} ${trouble}`;
    this.parts.onObstacle(this.obstacle);
    this.log();
  }

  private log(): void {
    const { obstacle, lastWarning } = this;
    const { listenerId, brokerLabel } = this.parts;
    if (!obstacle) {
      if (this.isLoggedAsAway) logInfo(`${listenerId}: ${brokerLabel} is back.`);
      this.isLoggedAsAway = false;
      return;
    }
    // A broker may take each connection, and then fail in the same way.
    const isRepeat = obstacle === lastWarning?.obstacle && performance.now() - lastWarning.at < QUIET_MS;
    if (this.isLoggedAsAway || isRepeat) return;
    this.isLoggedAsAway = true;
    this.lastWarning = { obstacle, at: performance.now() };
    logWarning(`${listenerId}: ${obstacle}. Events wait until it is back. This is logged once.`);
  }
}

// Node's error for a host with several addresses has only a code.
function causeOf(error: unknown): string {
  const { code } = Object(error) as { code?: string };
  const message = describeError(error).message || String(code);
  return message.replace(CREDENTIALS, '').replace(/\.$/, '');
}
