import { createHash, randomBytes } from 'node:crypto';
import { once } from 'node:events';
import { readdir, realpath, rm, symlink } from 'node:fs/promises';
import { connect, createServer, type Server } from 'node:net';
import { tmpdir } from 'node:os';
import { join } from 'node:path';
import { setTimeout as sleep } from 'node:timers/promises';

// PGlite takes no lock, and two processes would corrupt its folder. The lock is a listening socket, because the
// system drops that the moment its process dies: a time stamp would keep a restart waiting, and process ids repeat.

const LONGEST_SOCKET_FOLDER = 70;
const TRIES = 4;

/** Returns the function that unlocks. Throws if another process, or another app in this one, has the folder. */
export async function lockFolder(folder: string): Promise<() => Promise<void>> {
  const real = await realpath(folder);
  for (let tries = 0; tries < TRIES; tries++) {
    const unlock = await (process.platform === 'win32' ? lockByPipe(real) : lockBySocket(real));
    if (unlock) return unlock;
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
async function lockBySocket(folder: string): Promise<(() => Promise<void>) | undefined> {
  const name = `${randomBytes(6).toString('hex')}.lock`;
  // A socket's path may have about 100 bytes.
  const short = Buffer.byteLength(folder) > LONGEST_SOCKET_FOLDER ? join(tmpdir(), name) : folder;
  if (short !== folder) await symlink(folder, short);
  try {
    const server = await listen(join(short, name));
    const unlock = (): Promise<void> => close(server).then(() => rm(join(folder, name), { force: true }));
    for (const other of await readdir(folder)) {
      if (other === name || !/^[0-9a-f]{12}\.lock$/.test(other)) continue;
      if (await answers(join(short, other))) return await unlock().then(() => undefined);
      await rm(join(folder, other), { force: true });
    }
    return unlock;
  } finally {
    if (short !== folder) await rm(short);
  }
}

async function lockByPipe(folder: string): Promise<(() => Promise<void>) | undefined> {
  const name = createHash('sha256').update(folder).digest('hex');
  const server = await listen(`\\\\.\\pipe\\nestjs-events-${name}`).catch(() => undefined);
  return server && (() => close(server));
}

async function listen(path: string): Promise<Server> {
  const server = createServer((socket) => socket.destroy()).unref();
  await once(server.listen(path), 'listening');
  return server;
}

async function close(server: Server): Promise<void> {
  await once(server.close(), 'close');
}

async function answers(path: string): Promise<boolean> {
  const socket = connect(path);
  try {
    await once(socket, 'connect');
    return true;
  } catch (error) {
    return !['ECONNREFUSED', 'ENOENT'].includes((error as NodeJS.ErrnoException).code ?? '');
  } finally {
    socket.destroy();
  }
}
