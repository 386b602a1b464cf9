import { Injectable, Logger } from '@nestjs/common';
import { ApplicationEventMulticaster } from 'nestjs-context-events';
import { concatMap, debounceTime } from 'rxjs';

export class ProductChanged {}

@Injectable()
export class SearchIndex {
  constructor(multicaster: ApplicationEventMulticaster) {
    multicaster
      .observe(ProductChanged)
      .pipe(
        debounceTime(500),
        concatMap(() => this.rebuild().catch((error) => Logger.error(error))),
      )
      .subscribe();
  }

  async rebuild() {}
}
