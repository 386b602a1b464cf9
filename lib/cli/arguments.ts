import { existsSync } from 'node:fs';
import { join } from 'node:path';
import { parseArgs } from 'node:util';
import { checkDurableOptions, type DurableEventsModuleOptions } from '../durable/durable-module-options.js';
import { anId } from '../durable/admin/admin-input.js';
import { describeError } from '../support/log.js';

export const HELP = `Looks at and mends the store of durable events. It needs no running app.

Usage: npx nestjs-context-events <command> [options]

Commands:
  status                    Count the events of each listener
  failed                    Show the events that are out of retries, oldest first
      --listener <id>         Only those of one listener
      --limit <n>             How many (20)
      --after <id>            The next page
  resubmit <id>...          Give failed events one more attempt
      --listener <id>         All those of one listener, in place of ids
  discard <id>...           Delete failed events, after asking
      --listener <id>         All those of one listener, in place of ids
      --pending               With --listener: its waiting events too, and end its
                              subscription unless a running instance has it
      --yes                   Do not ask
  migrate                   Install or upgrade the schema
      --print                 Only print the SQL; with no store, that of a new one

Options:
  --database-url <url>      The PostgreSQL database (DATABASE_URL)
  --data-dir <folder>       The embedded store, such as .nestjs-events,
                            while its app is stopped
  --schema <name>           The schema (nestjs_events)
  --json                    Print JSON
  -h, --help                Show this

Exit codes: 0 done, 1 failed or declined, 2 wrong usage.`;

const OPTIONS = {
  'database-url': { type: 'string' },
  'data-dir': { type: 'string' },
  schema: { type: 'string' },
  json: { type: 'boolean' },
  help: { type: 'boolean', short: 'h' },
  listener: { type: 'string' },
  limit: { type: 'string' },
  after: { type: 'string' },
  pending: { type: 'boolean' },
  yes: { type: 'boolean' },
  print: { type: 'boolean' },
} as const;

const SHARED = ['database-url', 'data-dir', 'schema', 'json'];
const OWN_OPTIONS = {
  status: [],
  failed: ['listener', 'limit', 'after'],
  resubmit: ['listener'],
  discard: ['listener', 'pending', 'yes'],
  migrate: ['print'],
};

export type Flags = ReturnType<typeof parseArgs<{ options: typeof OPTIONS }>>['values'];

export interface Invocation {
  readonly command: keyof typeof OWN_OPTIONS;
  readonly ids: readonly string[];
  readonly flags: Flags;
  readonly store: DurableEventsModuleOptions;
}

export class UsageError extends Error {}

/** Nothing if help was asked for. A word that is not understood is never repeated: it may hold a password. */
export function parseInvocation(args: string[], environment: NodeJS.ProcessEnv): Invocation | undefined {
  const { values: flags, positionals } = asUsage(() =>
    parseArgs({ args, options: OPTIONS, allowPositionals: true }),
  );
  const [name = '', ...ids] = positionals;
  if (flags.help || name === 'help') return undefined;
  if (!Object.hasOwn(OWN_OPTIONS, name)) {
    throw new UsageError(`Give one of these commands: ${Object.keys(OWN_OPTIONS).join(', ')}.`);
  }
  const command = name as Invocation['command'];
  for (const [flag, value] of Object.entries(flags)) {
    if (![...SHARED, ...OWN_OPTIONS[command]].includes(flag))
      throw new UsageError(`${command} does not take --${flag}.`);
    if (value === '') throw new UsageError(`--${flag} is empty, as from a variable that is not set.`);
  }
  checkSelection(command, ids, flags);
  return { command, ids, flags, store: storeOf(command, flags, environment) };
}

function checkSelection(command: Invocation['command'], ids: readonly string[], flags: Flags): void {
  if (command !== 'resubmit' && command !== 'discard') {
    if (ids.length > 0) throw new UsageError(`${command} takes options only.`);
  } else if (ids.length > 0 === (flags.listener !== undefined)) {
    throw new UsageError(`Give ${command} either the ids of failed events or --listener.`);
  }
  if (![...ids, ...(flags.after ? [flags.after] : [])].every(anId.test)) {
    throw new UsageError(
      'An id is the UUID that the command "failed" shows. For a listener, use --listener.',
    );
  }
  if (flags.pending && !flags.listener) throw new UsageError('--pending needs --listener.');
  if (flags.limit && !/^([1-9]\d{0,3}|10000)$/.test(flags.limit)) {
    throw new UsageError('--limit must be a whole number from 1 to 10000.');
  }
}

function storeOf(
  command: Invocation['command'],
  flags: Flags,
  environment: NodeJS.ProcessEnv,
): DurableEventsModuleOptions {
  const { 'database-url': url, 'data-dir': dataDir, schema } = flags;
  if (url && dataDir) throw new UsageError('--database-url and --data-dir name two stores. Keep one.');
  const connectionString = dataDir ? undefined : (url ?? environment.DATABASE_URL);
  if (connectionString && !/^(postgres(ql)?:\/\/|socket:|\/)/.test(connectionString)) {
    throw new UsageError("The database's URL must begin with postgres://.");
  }
  if (!connectionString && !dataDir && !flags.print) {
    throw new UsageError(
      'Name the store: --database-url (or DATABASE_URL), or for the embedded one --data-dir .nestjs-events',
    );
  }
  const mayCreate = command === 'migrate' && !flags.print;
  if (dataDir && !mayCreate && !existsSync(join(dataDir, 'pgdata'))) {
    throw new UsageError(
      `There is no embedded store in ${dataDir}. Give the app's dataDir, .nestjs-events by default.`,
    );
  }
  const place = connectionString ? { connectionString } : { dataDir };
  const store = { ...place, schema, notify: false, migrate: command === 'migrate' };
  asUsage(() => checkDurableOptions(store));
  return store;
}

function asUsage<T>(check: () => T): T {
  try {
    return check();
  } catch (cause) {
    throw new UsageError(
      describeError(cause).message.replace(/^DurableEventsModule: |\. To specify a pos.*/gs, ''),
      { cause },
    );
  }
}
