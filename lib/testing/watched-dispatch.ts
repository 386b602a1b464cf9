import { Dispatch } from '../durable/store/dispatch.js';
import type { Demand, ExchangeResult, Outcome } from '../durable/store/dispatch/exchange.js';
import { ListenerDispatch } from '../durable/store/dispatch/listener-dispatch.js';
import type { StoreContext } from '../durable/store/store-context.js';
import { entryOf } from '../support/maps.js';

/** Stands around each exchange between the worker and the store. */
export type Watcher = (
  listenerId: string,
  demand: Demand | undefined,
  exchange: () => Promise<ExchangeResult>,
) => Promise<ExchangeResult>;

export class WatchedDispatch extends Dispatch {
  private readonly watched = new Map<string, ListenerDispatch>();

  constructor(
    private readonly storeContext: StoreContext,
    private readonly watcher: Watcher,
  ) {
    super(storeContext);
  }

  override of(listenerId: string): ListenerDispatch {
    return entryOf(
      this.watched,
      listenerId,
      () => new WatchedListener(this.storeContext, listenerId, this.watcher),
    );
  }
}

class WatchedListener extends ListenerDispatch {
  constructor(
    context: StoreContext,
    private readonly id: string,
    private readonly watcher: Watcher,
  ) {
    super(context, id);
  }

  override exchange(outcomes: readonly Outcome[], demand: Demand | undefined): Promise<ExchangeResult> {
    return this.watcher(this.id, demand, () => super.exchange(outcomes, demand));
  }
}
