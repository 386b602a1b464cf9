import { createHash, randomBytes } from 'node:crypto';
import { once } from 'node:events';
import { readdir, realpath, rm, symlink } from 'node:fs/promises';
import { connect, createServer } from 'node:net';
import { tmpdir } from 'node:os';
import { join } from 'node:path';
import { text } from 'node:stream/consumers';
import { setTimeout as sleep } from 'node:timers/promises';
import { withTimeLimit } from '../../../../support/time-limit.js';
import { StoreNotReadyError } from '../../event-store.js';

// PGlite takes no lock, and two processes would corrupt its folder. The lock is a listening socket, because the
// system drops that the moment its process dies: a time stamp would keep a restart waiting, and process ids repeat.

const LONGEST_SOCKET_FOLDER = 70;
const TRIES = 4;
/** A holder whose event loop is blocked says nothing, and may be about to close. */
const ANSWER_MS = 500;

/** What the holder of a folder tells whoever connects to its socket. */
type HolderState = 'open' | 'closing';

export interface FolderLock {
  readonly announceClosing: () => void;
  readonly unlock: () => Promise<void>;
}

/** Throws if another process, or another app in this one, has the folder. */
export async function lockFolder(folder: string): Promise<FolderLock> {
  const real = await realpath(folder);
  for (let tries = 0; tries < TRIES; tries++) {
    const found = await (process.platform === 'win32' ? lockByPipe(real) : lockBySocket(real));
    if (typeof found === 'object') return found;
    if (found === 'closing') {
      throw new StoreNotReadyError(
        `DurableEventsModule: the folder ${folder} is in use by another process or app, which is closing or does ` +
          'not answer. Let it end, or stop it.',
      );
    }
    // Two that start together both step back, so they try again at different times.
    await sleep(Math.random() * 100);
  }
  throw new Error(
    `DurableEventsModule: the folder ${folder} is in use by another process or app. The embedded store serves one ` +
      'at a time: stop the other, choose another dataDir, or share a PostgreSQL through connectionString. ' +
      "In a test, use withInMemoryStore() from 'nestjs-context-events/testing'.",
  );
}

// Each contender listens under a name of its own and then looks for the others, so two can never both win.
async function lockBySocket(folder: string): Promise<FolderLock | HolderState> {
  const name = `${randomBytes(6).toString('hex')}.lock`;
  // A socket's path may have about 100 bytes.
  const short = Buffer.byteLength(folder) > LONGEST_SOCKET_FOLDER ? join(tmpdir(), name) : folder;
  if (short !== folder) await symlink(folder, short);
  try {
    const lock = await listen(join(short, name));
    const unlock = (): Promise<void> => lock.unlock().then(() => rm(join(folder, name), { force: true }));
    for (const other of await readdir(folder)) {
      if (other === name || !/^[0-9a-f]{12}\.lock$/.test(other)) continue;
      const state = await askHolder(join(short, other));
      if (state) return await unlock().then(() => state);
      await rm(join(folder, other), { force: true });
    }
    return { ...lock, unlock };
  } finally {
    if (short !== folder) await rm(short);
  }
}

async function lockByPipe(folder: string): Promise<FolderLock | HolderState> {
  const path = `\\\\.\\pipe\\nestjs-events-${createHash('sha256').update(folder).digest('hex')}`;
  return listen(path).catch(async () => (await askHolder(path)) ?? 'closing');
}

async function listen(path: string): Promise<FolderLock> {
  let state: HolderState = 'open';
  const server = createServer((socket) => socket.on('error', () => {}).end(state, () => socket.destroy()));
  await once(server.unref().listen(path), 'listening');
  return {
    announceClosing: () => {
      state = 'closing';
    },
    unlock: async () => {
      await once(server.close(), 'close');
    },
  };
}

/** Nothing if nobody listens there. */
async function askHolder(path: string): Promise<HolderState | undefined> {
  const socket = connect(path);
  try {
    const answer = await withTimeLimit(text(socket), ANSWER_MS, () => '');
    return answer === 'open' ? 'open' : 'closing';
  } catch (error) {
    const isGone = ['ECONNREFUSED', 'ENOENT'].includes((error as NodeJS.ErrnoException).code ?? '');
    return isGone ? undefined : 'closing';
  } finally {
    socket.destroy();
  }
}
