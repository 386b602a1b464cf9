import type { DurableEventsModuleOptions } from 'nestjs-context-events/durable';
import { recordEvents, withInMemoryStore } from 'nestjs-context-events/testing';
import type { Setup } from '../support/app.js';
import { useDatabase } from '../support/durable-server.js';
import { bootDurable, quickly } from '../support/durable.js';
import { useEmbedded } from '../support/embedded.js';

export const KINDS = ['in memory', 'embedded', 'PostgreSQL'];

/** Lets a file start apps on each kind of store. What their error handler hears is in `failures`. */
export function useStores() {
  const server = useDatabase();
  const embedded = useEmbedded();

  async function start(
    kind: string,
    providers: any[],
    store: DurableEventsModuleOptions = {},
    setup: Setup = {},
  ) {
    const failures: any[] = [];
    const errorHandler = (error, { listenerId, delivery }) =>
      void failures.push({ listenerId, message: error.message, ...delivery });
    const place = kind === 'embedded' ? embedded() : { connectionString: server.url };
    const override = kind === 'in memory' ? withInMemoryStore : undefined;
    const parts = await bootDurable(
      { ...place, ...quickly, ...store },
      { providers, override, options: { errorHandler }, ...setup },
    );
    const { settled } = recordEvents(parts.app);
    return { ...parts, failures, settled: () => settled({ timeoutMs: 60_000, allowFailures: true }) };
  }

  return { server, embedded, start };
}
