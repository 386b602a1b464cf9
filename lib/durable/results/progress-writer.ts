import { AsyncResource } from 'node:async_hooks';
import { clearTimeout, setTimeout } from 'node:timers';
import { DONE } from '../../support/promises.js';

const PAUSE_MS = 200;

export interface Report {
  readonly id: string;
  readonly listener: string;
  readonly value: string;
}

/** Writes the latest progress of all of this instance's deliveries together, with a pause after each write. */
export class ProgressWriter {
  private readonly unwritten = new Map<string, Report>();
  private readonly asyncContext = new AsyncResource('DurableProgress');
  private writing: Promise<void> | undefined;
  private timer: NodeJS.Timeout | undefined;
  private pausedUntil = 0;

  constructor(
    private readonly put: (reports: readonly Report[]) => Promise<void>,
    private readonly onTrouble: (error: unknown) => void,
  ) {}

  /** Never rejects. A call that begins a write waits for it, so that a loop which awaits nothing else lets it through. */
  set(report: Report): Promise<void> {
    this.unwritten.set(report.id, report);
    if (this.writing) return DONE;
    if (performance.now() >= this.pausedUntil) return this.write();
    this.writeAfterPause();
    return DONE;
  }

  /** What the store may not have yet. */
  latestOf(id: string): string | undefined {
    return this.unwritten.get(id)?.value;
  }

  /** Never rejects. */
  async flush(): Promise<void> {
    await this.writing;
    if (this.unwritten.size > 0) await (this.writing ?? this.write());
    this.stopTimer();
  }

  private write(): Promise<void> {
    this.stopTimer();
    this.writing = this.asyncContext.runInAsyncScope(() => this.writeNow());
    return this.writing;
  }

  private async writeNow(): Promise<void> {
    const reports = [...this.unwritten.values()];
    try {
      await this.put(reports);
      for (const report of reports) {
        if (this.unwritten.get(report.id) === report) this.unwritten.delete(report.id);
      }
    } catch (error) {
      this.onTrouble(error);
    }
    this.writing = undefined;
    this.pausedUntil = performance.now() + PAUSE_MS;
    if (this.unwritten.size > 0) this.writeAfterPause();
  }

  private writeAfterPause(): void {
    this.timer ??= setTimeout(() => void this.write(), this.pausedUntil - performance.now()).unref();
  }

  private stopTimer(): void {
    clearTimeout(this.timer);
    this.timer = undefined;
  }
}
