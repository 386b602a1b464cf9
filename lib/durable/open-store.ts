import type { DurableEventsModuleOptions } from './durable-module.options.js';
import { EventCodec } from './event.codec.js';
import { JobStore } from './job.store.js';
import { loadPackage } from './load-package.js';
import { TransactionConnector } from './transaction.connector.js';

/** The parts that need packages which are loaded only when the store is opened. */
export interface OpenStore {
  readonly store: JobStore;
  readonly codec: EventCodec;
  readonly connector: TransactionConnector;
}

export async function openStore(options: DurableEventsModuleOptions, source: object): Promise<OpenStore> {
  const devalue = await loadPackage('devalue', 'nestjs-context-events', import('devalue'));
  const codec = new EventCodec(devalue, options.maxEventBytes ?? 1_048_576, source);
  const store = await JobStore.open(options);
  return { store, codec, connector: new TransactionConnector(store, options.adaptTransaction) };
}
