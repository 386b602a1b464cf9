import { aFunction, aName, aWholeNumber, checkOptions, type Rules } from '../support/check-options.js';

/** Runs SQL with `$1` parameters. pg-boss's `fromKnex`, `fromKysely` and `fromPrisma` each make one. */
export interface SqlExecutor {
  executeSql(text: string, values?: unknown[]): Promise<{ rows: unknown[] }>;
}

/** The options of `DurableEventsModule.forRoot`. */
export interface DurableEventsModuleOptions {
  /** A PostgreSQL database that any number of instances share. */
  readonly connectionString?: string;
  /** The folder of the embedded store, which serves one process. The default is `.nestjs-events`. */
  readonly dataDir?: string;
  /** The schema of the job tables. Give each service its own. The default is `nestjs_events`. */
  readonly schema?: string;
  /** The largest event, as stored. The default is 1,048,576. */
  readonly maxEventBytes?: number;
  /**
   * For a library other than pg, TypeORM and Drizzle: how to run SQL in the transaction behind a handle. Return
   * `'other-database'` if that is no PostgreSQL, or `undefined` to leave the handle to the built-in rules.
   */
  adaptTransaction?(this: void, handle: unknown): SqlExecutor | 'other-database' | undefined;
}

export const PLACE = 'DurableEventsModule';

const rules: Rules<DurableEventsModuleOptions> = {
  connectionString: aName,
  dataDir: aName,
  schema: {
    expected: 'up to 50 lower-case letters, digits and underscores, with no digit first',
    test: (value) => typeof value === 'string' && /^[a-z_][a-z0-9_]{0,49}$/.test(value),
  },
  maxEventBytes: aWholeNumber(1, 100_000_000),
  adaptTransaction: aFunction,
};

export function checkDurableOptions(options: DurableEventsModuleOptions): void {
  // A string here is probably a connection string, which must not reach the log.
  if (typeof options === 'string')
    throw new TypeError(`${PLACE}: pass an object, such as { connectionString }.`);
  checkOptions(PLACE, options, rules);
  if (options.connectionString && options.dataDir) {
    throw new TypeError(`${PLACE}: "connectionString" and "dataDir" name two stores. Keep one.`);
  }
  if ('connectionString' in options && !options.connectionString && !options.dataDir) {
    throw new TypeError(
      `${PLACE}: "connectionString" is undefined, as from a variable that is not set. ` +
        'Set it, or leave the option out to use the embedded store.',
    );
  }
}
