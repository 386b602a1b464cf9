import { clearTimeout, setTimeout } from 'node:timers';

/** Runs a task again and again, with a pause after each run. It does not keep the process alive. */
export class Repeater {
  private timer: NodeJS.Timeout | undefined;
  private isStopped = false;

  constructor(
    private readonly pauseMs: number,
    private readonly task: () => Promise<void>,
    private readonly onError: (error: unknown) => void,
  ) {}

  /** Resolves after the first run. */
  async run(): Promise<void> {
    if (this.isStopped) return;
    await this.task().catch((error: unknown) => {
      if (!this.isStopped) this.onError(error);
    });
    this.runLater();
  }

  runLater(): void {
    if (!this.isStopped) this.timer = setTimeout(() => void this.run(), this.pauseMs).unref();
  }

  stop(): void {
    this.isStopped = true;
    clearTimeout(this.timer);
  }
}
