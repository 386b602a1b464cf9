import { randomBytes } from 'node:crypto';
import { beforeEach } from '@jest/globals';
import type { DurableEventsModuleOptions } from 'nestjs-context-events/durable';
import { recordEvents, withInMemoryStore } from 'nestjs-context-events/testing';
import type { Setup } from '../support/app.js';
import { useDatabase } from '../support/durable-server.js';
import { bootDurable, quickly } from '../support/durable.js';
import { useEmbedded } from '../support/embedded.js';

// With STORE=mysql8, mysql9 or mariadb, Jest's set-up starts that server and gives its address.
const { MYSQL_URL, STORE = 'MySQL' } = process.env;

/** The store that several instances can share. */
export const SERVER = MYSQL_URL ? STORE : 'PostgreSQL';

/** The stores on which each test of behaviour runs. */
export const KINDS = MYSQL_URL ? [SERVER] : ['in memory', 'embedded', SERVER];

/** Those that outlast an app. */
export const LASTING_KINDS = KINDS.filter((kind) => kind !== 'in memory');

/** Lets a file start apps on each kind of store. What their error handler hears is in `failures`. */
export function useStores() {
  const server = useDatabase();
  const embedded = useEmbedded();
  let prefix: string;
  beforeEach(() => {
    prefix = `test_${randomBytes(6).toString('hex')}`;
  });

  /** A server has one store for each test. The embedded database has a new one for each call. */
  function placeOf(kind: string): DurableEventsModuleOptions {
    if (kind === 'embedded') return embedded();
    return MYSQL_URL ? { connectionString: MYSQL_URL, schema: prefix } : { connectionString: server.url };
  }

  async function start(
    kind: string,
    providers: any[],
    store: DurableEventsModuleOptions = {},
    setup: Setup = {},
  ) {
    const failures: any[] = [];
    const errorHandler = (error, { listenerId, delivery }) =>
      void failures.push({ listenerId, message: error.message, ...delivery });
    const override = kind === 'in memory' ? withInMemoryStore : undefined;
    const parts = await bootDurable(
      { ...placeOf(kind), ...quickly, ...store },
      { providers, override, options: { errorHandler }, ...setup },
    );
    const { settled } = recordEvents(parts.app);
    return { ...parts, failures, settled: () => settled({ timeoutMs: 60_000, allowFailures: true }) };
  }

  return { server, embedded, placeOf, start };
}
