import type { Session } from './session.js';

/** Lends a few sessions, in the order of asking. The pool of mysql2 can neither set them up nor fetch their passwords. */
export class SessionPool {
  private readonly idle: Session[] = [];
  private readonly waiting: (() => void)[] = [];
  private lent = 0;

  constructor(
    private readonly size: number,
    private readonly connect: () => Promise<Session>,
  ) {}

  /** Nothing if it is no longer wanted when its turn comes. */
  async borrow(isWanted: () => boolean): Promise<Session | undefined> {
    if (this.lent < this.size) this.lent++;
    else await new Promise<void>((resolve) => this.waiting.push(resolve));
    let session: Session | undefined;
    try {
      if (isWanted()) session = this.takeIdle() ?? (await this.connect());
      return session;
    } finally {
      if (!session) this.passOn();
    }
  }

  giveBack(session: Session): void {
    session.setIdle(true);
    this.idle.push(session);
    this.passOn();
  }

  /** Frees the place of a session that has ended. */
  passOn(): void {
    const next = this.waiting.shift();
    if (next) next();
    else this.lent--;
  }

  private takeIdle(): Session | undefined {
    let session = this.idle.pop();
    while (session?.isLost) session = this.idle.pop();
    session?.setIdle(false);
    return session;
  }
}
