import { Injectable, Logger } from '@nestjs/common';
import { ApplicationEventMulticaster } from 'nestjs-context-events';
import { concatMap, debounceTime, lastValueFrom, Subject, takeUntil } from 'rxjs';

export class ProductChanged {}

@Injectable()
export class SearchIndex {
  private readonly closing = new Subject<void>();
  private readonly lastRebuild: Promise<void>;

  constructor(multicaster: ApplicationEventMulticaster) {
    const rebuilds = multicaster.observe(ProductChanged).pipe(
      takeUntil(this.closing),
      debounceTime(500),
      concatMap(() => this.rebuild().catch((error) => Logger.error(error))),
    );
    this.lastRebuild = lastValueFrom(rebuilds, { defaultValue: undefined });
  }

  async onModuleDestroy() {
    this.closing.next(); // a rebuild that waits begins at once
    await this.lastRebuild;
  }

  async rebuild() {}
}
