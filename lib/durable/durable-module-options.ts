import type { DurableOptions } from '../listeners/durable-options.js';
import { checkCodecs, type EventCodec } from '../serialization/event-codec.js';
import {
  aBoolean,
  aFunction,
  aName,
  anArrayOf,
  anObject,
  anObjectWith,
  aWholeNumber,
  checkOptions,
  checkValue,
  isPlainObject,
  type Rules,
} from '../support/check-options.js';
import type { ContextPropagator } from './propagation/context-propagator.js';
import { checkSharedOptions } from './shared-options.js';
import type { SqlExecutor } from '../orms/sql-executor.js';

/** The usual settings of a `pg` pool or a `mysql2` connection. All its others are passed on too. */
export interface ConnectionSettings {
  readonly host?: string;
  readonly port?: number;
  readonly database?: string;
  readonly user?: string;
  /** A function is called for each new connection, so it can fetch a short-lived token. */
  readonly password?: string | (() => string | Promise<string>);
  readonly ssl?: boolean | object;
  /** The size of the pool. The default is 3. */
  readonly max?: number;
}

/** The options of `DurableEventsModule.forRoot`. */
export interface DurableEventsModuleOptions {
  /** A PostgreSQL, MySQL or MariaDB database that any number of instances share. */
  readonly connectionString?: string;
  /** Settings of `pg` or `mysql2`, which override those of `connectionString`. For `pg` they may stand alone. */
  readonly connection?: ConnectionSettings | (ConnectionSettings & Readonly<Record<string, unknown>>);
  /** The folder of the embedded store, which serves one process. The default is `.nestjs-events`. */
  readonly dataDir?: string;
  /** The schema of the store's tables, or on MySQL their prefix. Apps that share it hear each other. The default is `nestjs_events`. */
  readonly schema?: string;
  /** The longest that the store waits for the database server. The default is 10. */
  readonly queryTimeoutSeconds?: number;
  /** With `false`, the events of other instances are found only by polling, once a second. */
  readonly notify?: boolean;
  /** With `false` no DDL is run, and start-up fails if the schema is missing or old. */
  readonly migrate?: boolean;
  /** With `false` this instance stores events and runs no durable listener. With a list of ids it runs only those. */
  readonly workers?: boolean | readonly string[];
  /** Options for every durable listener that does not set its own. */
  readonly defaults?: Omit<DurableOptions<never>, 'everyInstance'>;
  /**
   * By the name that listeners give as their `queue`. They share its `concurrency`, `globalConcurrency` and `rateLimit`,
   * and take the rest as defaults.
   */
  readonly queues?: Readonly<Record<string, Omit<DurableOptions<never>, 'everyInstance' | 'queue'>>>;
  /** The largest event, as stored. The default is 1,048,576. */
  readonly maxEventBytes?: number;
  /** How to store the classes that you cannot decorate. */
  readonly codecs?: readonly EventCodec[];
  /** What to carry from the publisher's async context to each attempt. */
  readonly propagators?: readonly ContextPropagator[];
  /**
   * For a library that is not recognised: how to run SQL in the transaction behind a handle. Return
   * `'other-database'` if that is not the store's kind of database, or `undefined` to leave the handle to the built-in rules.
   */
  adaptTransaction?(this: void, handle: unknown): SqlExecutor | 'other-database' | undefined;
}

export const ERROR_PREFIX = 'DurableEventsModule';

const rules: Rules<DurableEventsModuleOptions> = {
  connectionString: aName,
  connection: anObject,
  dataDir: aName,
  schema: {
    expected:
      'up to 50 lower-case letters, digits and underscores, with no digit first, and not "pg_" first, which ' +
      'PostgreSQL keeps for itself',
    test: (value) => typeof value === 'string' && /^(?!pg_)[a-z_][a-z0-9_]{0,49}$/.test(value),
  },
  queryTimeoutSeconds: {
    expected: 'a number above 0, and up to 86400',
    test: (value) => typeof value === 'number' && value > 0 && value <= 86_400,
  },
  notify: aBoolean,
  migrate: aBoolean,
  workers: {
    expected: 'true, false or an array of listener ids',
    test: (value) => aBoolean.test(value) || anArrayOf(aName).test(value),
  },
  defaults: anObject,
  queues: { expected: 'an object with the options of each queue by its name', test: isPlainObject },
  maxEventBytes: aWholeNumber(1, 100_000_000),
  codecs: anArrayOf(anObject),
  propagators: anArrayOf(anObjectWith('capture', 'restore')),
  adaptTransaction: aFunction,
};

export function checkDurableOptions(options: DurableEventsModuleOptions): void {
  // A string in these places is probably a connection string, which must not reach the log.
  if (typeof options === 'string' || typeof options?.connection === 'string') {
    throw new TypeError(
      `${ERROR_PREFIX}: pass a URL as { connectionString }, and other settings as an object.`,
    );
  }
  checkOptions(ERROR_PREFIX, options, rules);
  checkCodecs(ERROR_PREFIX, options.codecs);
  checkSharedOptions(ERROR_PREFIX, options);
  const names = new Set<string>();
  for (const { name } of options.propagators ?? []) {
    checkValue(`${ERROR_PREFIX}, "propagators"`, 'name', name, aName);
    if (names.has(name))
      throw new TypeError(`${ERROR_PREFIX}: two propagators are named "${name}". Rename one.`);
    names.add(name);
  }
}

/** Apart from the other checks, because a test's in-memory store needs none of these options. */
export function checkStoreChoice(options: DurableEventsModuleOptions): void {
  const { connectionString, connection, dataDir } = options;
  if ((connectionString || connection) && dataDir) {
    const server = connectionString ? 'connectionString' : 'connection';
    throw new TypeError(`${ERROR_PREFIX}: "${server}" and "dataDir" name two stores. Keep one.`);
  }
  const unset = ['connectionString', 'connection'].find((name) => name in options);
  if (unset && !connectionString && !connection && !dataDir) {
    throw new TypeError(
      `${ERROR_PREFIX}: "${unset}" is undefined, as from a variable that is not set. ` +
        'Set it, or leave the option out to use the embedded store.',
    );
  }
}
