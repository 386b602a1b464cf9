import { Interceptor } from '../orms/interceptor.js';
import { TransactionReports } from './transaction-reports.js';
import { TransactionScope } from './transaction-scope.js';

/**
 * What the apps of one process share, since they share its drivers and its promises. It ends with the last of them,
 * once no commit has work left for us.
 */
export class SharedWatch {
  private static running: SharedWatch | undefined;
  readonly scope = new TransactionScope();
  readonly interceptor = new Interceptor(new TransactionReports(this.scope));
  private apps = 0;

  static join(): SharedWatch {
    SharedWatch.running ??= new SharedWatch();
    SharedWatch.running.apps++;
    return SharedWatch.running;
  }

  leave(): void {
    this.apps--;
    this.scope.whenFinished(() => this.endIfIdle());
    this.endIfIdle();
  }

  private endIfIdle(): void {
    if (this.apps > 0 || SharedWatch.running !== this || this.scope.hasEvents) return;
    SharedWatch.running = undefined;
    this.interceptor.close();
    this.scope.close();
  }
}
