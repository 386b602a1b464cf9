import { existsSync } from 'node:fs';
import { join } from 'node:path';
import { parseArgs } from 'node:util';
import { WrongFieldError } from '../durable/admin/admin-errors.js';
import { type Action, type PageQuery, readQuery, readSelection } from '../durable/admin/admin-input.js';
import { checkDurableOptions, type DurableEventsModuleOptions } from '../durable/durable-module-options.js';
import type { EventFilter } from '../durable/stored-events.js';
import { describeError } from '../support/log.js';
import { FILTER_FLAGS, filterOf, usageErrorFor } from './filter-flags.js';
import { type Flags, OPTIONS, UsageError } from './flags.js';

interface Syntax {
  readonly flags: readonly (keyof Flags)[];
  /** What follows the command. A filter may stand in place of ids. */
  readonly takes?: 'one id' | 'one listener' | 'ids' | 'failed ids';
  /** What it does to the deliveries that it chooses. */
  readonly action?: Action;
}

const DEFAULT_LIMIT = 20;
const SHARED_FLAGS = ['database-url', 'data-dir', 'schema', 'json'];
const SYNTAX = {
  status: { flags: ['queue'] },
  errors: { flags: FILTER_FLAGS },
  list: { flags: [...FILTER_FLAGS, 'limit', 'after'] },
  show: { flags: [], takes: 'one id' },
  failed: { flags: ['listener', 'limit', 'after'] },
  history: { flags: ['listener', 'event', 'key', 'limit', 'after'] },
  groups: { flags: ['listener', 'limit'], takes: 'one listener' },
  schedules: { flags: ['listener', 'key', 'limit'] },
  'run-now': { flags: FILTER_FLAGS, takes: 'ids', action: 'runNow' },
  cancel: { flags: [...FILTER_FLAGS, 'yes'], takes: 'ids', action: 'cancel' },
  abort: { flags: ['yes'], takes: 'one id' },
  pause: { flags: ['listener', 'queue'], takes: 'one listener' },
  resume: { flags: ['listener', 'queue'], takes: 'one listener' },
  retire: { flags: ['listener', 'yes'], takes: 'one listener' },
  resubmit: { flags: ['listener'], takes: 'failed ids' },
  discard: { flags: ['listener', 'pending', 'yes'], takes: 'failed ids' },
  empty: { flags: ['yes'] },
  migrate: { flags: ['print'] },
} satisfies Record<string, Syntax>;

export interface Invocation {
  readonly command: keyof typeof SYNTAX;
  /** Each once. */
  readonly ids: readonly string[];
  readonly filter: EventFilter;
  readonly page: PageQuery & { readonly limit: number };
  readonly flags: Flags;
  readonly store: DurableEventsModuleOptions;
}

/** Nothing if help was asked for. A word that is not understood is never repeated: it may hold a password. */
export function parseInvocation(args: string[], environment: NodeJS.ProcessEnv): Invocation | undefined {
  const {
    values: flags,
    positionals,
    tokens,
  } = asUsage(() => parseArgs({ args, options: OPTIONS, allowPositionals: true, tokens: true }));
  const [name = '', ...words] = positionals;
  if (flags.help || name === 'help') return undefined;
  if (!Object.hasOwn(SYNTAX, name)) {
    throw new UsageError(`Give one of these commands: ${Object.keys(SYNTAX).join(', ')}.`);
  }
  const command = name as Invocation['command'];
  const syntax: Syntax = SYNTAX[command];
  checkFlags(command, syntax, flags);
  checkNoRepeats(
    tokens.flatMap((token) => (token.kind === 'option' && token.value !== undefined ? token.name : [])),
  );
  checkWords(command, syntax, words, flags);
  const namesListener = syntax.takes === 'one listener';
  if (namesListener) flags.listener ??= words[0];
  const ids = namesListener ? [] : [...new Set(words.map((id) => id.toLowerCase()))];
  const choice = {
    ids,
    filter: filterOf(flags),
    page: { limit: Number(flags.limit ?? DEFAULT_LIMIT), after: flags.after },
  };
  checkChoice(syntax, choice);
  return { command, ...choice, flags, store: storeOf(command, flags, environment) };
}

function checkFlags(command: string, syntax: Syntax, flags: Flags): void {
  for (const [flag, value] of Object.entries(flags)) {
    if (![...SHARED_FLAGS, ...syntax.flags].includes(flag))
      throw new UsageError(`${command} does not take --${flag}.`);
    if (value === '') throw new UsageError(`--${flag} is empty, as from a variable that is not set.`);
  }
  if (flags.pending && !flags.listener) throw new UsageError('--pending needs --listener.');
}

// The last would win, and the others would look as if they had been obeyed.
function checkNoRepeats(given: readonly string[]): void {
  const repeated = given.find((flag, index) => given.indexOf(flag) !== index);
  if (repeated) throw new UsageError(`A command takes --${repeated} once. Run it for each value.`);
}

function checkWords(command: string, syntax: Syntax, words: readonly string[], flags: Flags): void {
  const { takes } = syntax;
  const hasWords = words.length > 0;
  const hasFilter = FILTER_FLAGS.some((flag) => flags[flag] !== undefined);
  if (!takes && hasWords) throw new UsageError(`${command} takes options only.`);
  if (takes === 'one id' && words.length !== 1)
    throw new UsageError(`Give ${command} the id of one delivery.`);
  const named = words.length + Number(hasFilter) + Number(flags.queue !== undefined);
  if (takes === 'one listener' && (named !== 1 || words[0] === '')) {
    const orQueue = syntax.flags.includes('queue') ? ', or --queue' : '';
    throw new UsageError(`Give ${command} the id of one listener${orQueue}.`);
  }
  if (takes === 'ids' && hasWords === hasFilter) {
    throw new UsageError(
      `Give ${command} either the ids of deliveries or a filter: --${FILTER_FLAGS.join(', --')}.`,
    );
  }
  if (takes === 'failed ids' && hasWords === hasFilter) {
    throw new UsageError(`Give ${command} either the ids of failed deliveries or --listener.`);
  }
}

// `EventAdmin` makes the same checks, but only once the store is open.
function checkChoice(
  { action }: Syntax,
  { ids, filter, page }: Pick<Invocation, 'ids' | 'filter' | 'page'>,
): void {
  try {
    if (action) readSelection(action, ids.length > 0 ? ids : filter);
    else readQuery('list()', { ...filter, ...page, id: ids });
  } catch (error) {
    throw error instanceof WrongFieldError ? usageErrorFor(error) : error;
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
  if (connectionString && !/^((postgres(ql)?|mysql|mariadb):\/\/|socket:|\/)/.test(connectionString)) {
    throw new UsageError("The database's URL must begin with postgres:// or mysql://.");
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
