import { UnknownListenerError } from '../durable/admin/admin-errors.js';
import { EventAdmin } from '../durable/admin/event-admin.js';
import { PostgresStoreOpener } from '../durable/store/postgres/postgres-store-opener.js';
import type { Invocation } from './arguments.js';
import { changingCommands } from './changing-commands.js';
import type { Answer, Command } from './command.js';
import { fittedName } from './layout.js';
import { readingCommands } from './reading-commands.js';

const commands: Record<Invocation['command'], Command> = { ...readingCommands, ...changingCommands };

export async function runCommand(invocation: Invocation): Promise<Answer> {
  const opener = new PostgresStoreOpener();
  if (invocation.flags.print) {
    const sql = await opener.migrationSql(invocation.store);
    return { text: sql.trim() || '-- The schema is up to date.', json: { sql } };
  }
  const store = await opener.open(invocation.store);
  try {
    const admin = new EventAdmin(() => Promise.resolve(store.admin));
    const { listenerId } = invocation.filter;
    if (listenerId !== undefined) await admin.checkListener(invocation.command, listenerId);
    return await commands[invocation.command](admin, invocation);
  } catch (cause) {
    if (!(cause instanceof UnknownListenerError)) throw cause;
    const name = fittedName(cause.listenerId);
    throw new Error(`The store knows no listener "${name}". The command "status" lists them.`, { cause });
  } finally {
    await store.close();
  }
}
