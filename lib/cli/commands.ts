import { createInterface } from 'node:readline';
import { EventAdmin } from '../durable/admin/event-admin.js';
import { PostgresStoreOpener } from '../durable/store/postgres/postgres-store-opener.js';
import { totalOf } from '../durable/admin/totals.js';
import { toPlainData } from '../serialization/plain-data.js';
import { type Invocation, UsageError } from './arguments.js';
import { countOf, failureList, statusTable } from './reports.js';
import { safeLine } from './safe-text.js';

/** What a command has to say, to people and to programs. */
export interface Answer {
  readonly text: string;
  readonly json: object;
  readonly hasFailed?: boolean;
}

type JobFilter = readonly string[] | { readonly listenerId: string; readonly pending?: boolean };
type Command = (admin: EventAdmin, invocation: Invocation) => Promise<Answer>;

const commands: Record<Invocation['command'], Command> = {
  async status(admin) {
    const listeners = await admin.status();
    return { text: statusTable(listeners), json: { ...totalOf(listeners), listeners } };
  },

  async failed(admin, { flags }) {
    const limit = Number(flags.limit ?? 20);
    const jobs = await admin.failed({ listenerId: flags.listener, after: flags.after, limit });
    if (jobs.length === 0 && flags.listener) await checkKnown(admin, flags.listener);
    const failures = jobs.map(({ data, ...failure }) => ({ ...failure, event: toPlainData(data) }));
    return { text: failureList(failures, limit), json: failures };
  },

  async resubmit(admin, invocation) {
    const filter = await filterOf(admin, invocation);
    return changed('Resubmitted', await admin.resubmit(filter), invocation);
  },

  async discard(admin, invocation) {
    const filter = await filterOf(admin, invocation);
    if (!invocation.flags.yes && !(await confirm(await questionFor(admin, filter)))) {
      return { text: 'Nothing was deleted.', json: { discarded: 0 }, hasFailed: true };
    }
    return changed('Discarded', await admin.discard(filter), invocation);
  },

  // Opening the store has done it.
  migrate: () => Promise.resolve({ text: 'The schema is up to date.', json: { upToDate: true } }),
};

export async function runCommand(invocation: Invocation): Promise<Answer> {
  const opener = new PostgresStoreOpener();
  if (invocation.flags.print) {
    const sql = await opener.migrationSql(invocation.store);
    return { text: sql.trim() || '-- The schema is up to date.', json: { sql } };
  }
  const store = await opener.open(invocation.store);
  try {
    return await commands[invocation.command](new EventAdmin(() => Promise.resolve(store.admin)), invocation);
  } finally {
    await store.close();
  }
}

async function filterOf(admin: EventAdmin, { ids, flags }: Invocation): Promise<JobFilter> {
  const { listener: listenerId, pending } = flags;
  if (listenerId === undefined) return ids;
  await checkKnown(admin, listenerId);
  return pending ? { listenerId, pending } : { listenerId };
}

/** A mistyped id must not look like a listener with nothing wrong. */
async function checkKnown(admin: EventAdmin, listenerId: string): Promise<void> {
  if ((await admin.status()).some((each) => each.listenerId === listenerId)) return;
  throw new Error(`The store knows no listener "${listenerId}". The command "status" lists them.`);
}

function changed(verb: string, count: number, { ids }: Invocation): Answer {
  const missing = new Set(ids).size - count;
  const note = missing > 0 ? ` Not among the failed events: ${countOf(missing, 'id')}.` : '';
  return {
    text: `${verb} ${countOf(count, 'event')}.${note}`,
    json: { [verb.toLowerCase()]: count },
    hasFailed: missing > 0,
  };
}

async function questionFor(admin: EventAdmin, filter: JobFilter): Promise<string> {
  if (!('listenerId' in filter)) return `Delete ${countOf(filter.length, 'failed event')} for good?`;
  const counts = (await admin.status()).find(({ listenerId }) => listenerId === filter.listenerId);
  const { failed = 0, pending = 0, instances = 0 } = counts ?? {};
  if (!filter.pending) return `Delete ${countOf(failed, 'failed event')} of ${filter.listenerId} for good?`;
  const warning = instances > 0 ? `This listener is live on ${countOf(instances, 'instance')}. ` : '';
  return `${warning}Delete ${failed} failed and ${countOf(pending, 'waiting event')} of ${filter.listenerId} for good?`;
}

function confirm(question: string): Promise<boolean> {
  if (!process.stdin.isTTY)
    throw new UsageError('There is no terminal on which to ask before deleting. Add --yes.');
  const terminal = createInterface({ input: process.stdin, output: process.stderr });
  return new Promise((resolve) => {
    // Ctrl-C and Ctrl-D close it.
    const decline = (): void => {
      console.error();
      resolve(false);
    };
    terminal.once('close', decline);
    terminal.question(`${safeLine(question)} [y/N] `, (answer) => {
      resolve(/^y(es)?$/i.test(answer.trim()));
      terminal.off('close', decline).close();
    });
  });
}
