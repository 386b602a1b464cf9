import { UnknownListenerError, UnknownQueueError } from '../durable/admin/admin-errors.js';
import { EventAdmin } from '../durable/admin/event-admin.js';
import type { DatabaseOpener } from '../durable/store/database-opener.js';
import { storeOpenerFor } from '../durable/store/open-store.js';
import type { Invocation } from './arguments.js';
import { changingCommands } from './changing-commands.js';
import type { Answer, Command } from './command.js';
import { fittedName } from './layout.js';
import { readingCommands } from './reading-commands.js';

const commands: Record<Exclude<Invocation['command'], 'migrate'>, Command> = {
  ...readingCommands,
  ...changingCommands,
};

export async function runCommand(invocation: Invocation): Promise<Answer> {
  const opener = storeOpenerFor(invocation.store);
  const { command } = invocation;
  if (command === 'migrate') return migrate(opener, invocation);
  const store = await opener.open(invocation.store, { readOnly: command in readingCommands });
  try {
    const admin = new EventAdmin(() => Promise.resolve(store.admin));
    const { listenerId } = invocation.filter;
    if (listenerId !== undefined) await admin.checkListener(command, listenerId);
    return await commands[command](admin, invocation);
  } catch (cause) {
    if (cause instanceof UnknownListenerError) throw unknown('listener', cause.listenerId, cause);
    if (cause instanceof UnknownQueueError) throw unknown('queue', cause.queue, cause);
    throw cause;
  } finally {
    await store.close();
  }
}

function unknown(kind: string, name: string, cause: Error): Error {
  return new Error(`The store knows no ${kind} "${fittedName(name)}". The command "status" lists them.`, {
    cause,
  });
}

async function migrate(opener: DatabaseOpener, { flags, store }: Invocation): Promise<Answer> {
  if (flags.print) {
    const sql = await opener.migrationSql(store);
    return { text: sql.trim() || '-- The schema is up to date.', json: { sql } };
  }
  await opener.migrate(store);
  return { text: 'The schema is up to date.', json: { upToDate: true } };
}
