import { existsSync } from 'node:fs';
import { mkdir, readdir, rename, rm, writeFile } from 'node:fs/promises';
import { join, resolve } from 'node:path';
import type { Extension, PGlite } from '@electric-sql/pglite' with { 'resolution-mode': 'import' };
import { logInfo, logWarning } from '../../../../support/log.js';
import { explainLoadFailure } from '../../sql/load-failure.js';
import type { Database } from './database.js';
import { EmbeddedUpkeep } from './embedded-upkeep.js';
import { lockFolder } from './folder-lock.js';

const PGLITE = '@electric-sql/pglite@0.6';
/** That of PGlite 0.6. No PostgreSQL opens the files of another major version. */
const POSTGRES_MAJOR = 19;

/** The option of Emscripten's by which the WebAssembly gets its imports. */
interface WasmOptions {
  instantiateWasm(imports: { env: object }, ...rest: unknown[]): unknown;
}

/**
 * PostgreSQL sets a timer to flush its statistics when idle, which would keep a script from ending. It needs none here:
 * no timer can fire during a statement, and a later statement flushes them.
 */
const withoutTimers: Extension = {
  name: 'without-timers',
  setup(_pglite, options: WasmOptions) {
    const instantiateWasm: WasmOptions['instantiateWasm'] = (imports, ...rest) => {
      Object.assign(imports.env, { _setitimer_js: () => 0 });
      return options.instantiateWasm(imports, ...rest);
    };
    return Promise.resolve({ emscriptenOpts: { ...options, instantiateWasm } });
  },
};

export async function openEmbeddedDatabase(dataDir: string): Promise<Database> {
  const library = await loadPglite();
  if (dataDir.startsWith('memory://')) {
    logWarning(
      `DurableEventsModule: dataDir is a folder on disk, also when it is named "${dataDir}". ` +
        "To keep events in memory, use withInMemoryStore() from 'nestjs-context-events/testing'.",
    );
  }
  await mkdir(dataDir, { recursive: true });
  const lock = await lockFolder(dataDir);
  try {
    const cluster = join(resolve(dataDir), 'pgdata');
    if (!existsSync(cluster)) await createCluster(library.PGlite, resolve(dataDir), cluster);
    const pglite = await library.PGlite.create(cluster, { extensions: { withoutTimers } }).catch(
      (cause: unknown) => {
        const cure = `Check the folder, and that this is PGlite 0.6: npm install ${PGLITE}`;
        throw new Error(`Cannot open the store of durable events in ${dataDir}. ${cure}`, { cause });
      },
    );
    const upkeep = new EmbeddedUpkeep((text) => run(pglite, text));
    return {
      query: <Row>(text: string, values?: readonly unknown[]) =>
        run<Row>(pglite, text, values).finally(() => upkeep.afterStatement()),
      announceClosing: lock.announceClosing,
      close: () => {
        lock.announceClosing();
        return pglite.close().finally(lock.unlock);
      },
    };
  } catch (error) {
    await lock.unlock();
    throw error;
  }
}

async function createCluster(type: typeof PGlite, dataDir: string, cluster: string): Promise<void> {
  logInfo(`Creating the embedded store of durable events in ${dataDir}. This takes a few seconds, once.`);
  // Made aside, so that a kill during the first start leaves no half-made database behind.
  const draft = `${cluster}.new`;
  await rm(draft, { recursive: true, force: true });
  const pglite = await type.create(draft, { extensions: { withoutTimers } });
  const [row] = await run<{ version: string }>(pglite, `SELECT current_setting('server_version') AS version`);
  await pglite.close();
  if (parseInt(row!.version) !== POSTGRES_MAJOR) {
    await rm(draft, { recursive: true });
    throw new Error(
      `DurableEventsModule needs a PGlite that is PostgreSQL ${POSTGRES_MAJOR}, but this one is ${row!.version}. ` +
        `Run: npm install ${PGLITE}`,
    );
  }
  await hideFromGit(dataDir, draft);
  await rename(draft, cluster);
}

// In a folder that holds the user's files too, only ours are hidden.
async function hideFromGit(dataDir: string, draft: string): Promise<void> {
  const isOurs = (await readdir(dataDir)).every((name) => /^(pgdata\.new|\w+\.lock)$/.test(name));
  await writeFile(join(isOurs ? dataDir : draft, '.gitignore'), '*\n');
}

async function run<Row>(pglite: PGlite, text: string, values?: readonly unknown[]): Promise<Row[]> {
  try {
    if (values?.length) return (await pglite.query<Row>(text, [...values])).rows;
    return (await pglite.exec(text)).flatMap(({ rows }) => rows as Row[]);
  } catch (error) {
    // There is one session, which a script that failed half-way would leave in its transaction.
    if (!values?.length) await pglite.exec('ROLLBACK').catch(() => {});
    // PGlite attaches the parameters, which hold events.
    for (const field of ['params', 'detail', 'where']) Reflect.deleteProperty(Object(error) as object, field);
    throw error;
  }
}

async function loadPglite(): Promise<{ PGlite: typeof PGlite }> {
  try {
    // Left out of bundles, since it finds its WebAssembly beside its own files.
    return await import(/* webpackIgnore: true */ '@electric-sql/pglite');
  } catch (error) {
    throw explainLoadFailure('@electric-sql/pglite', PGLITE, error);
  }
}
