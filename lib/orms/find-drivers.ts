import type { Interceptor } from './interceptor.js';
import { appRequire } from './missing-member.js';
import { mysql2 } from './mysql2.js';
import { pg } from './pg.js';
import { peekWithoutRunning } from './recognise-client.js';

const FILE_OF_A_CONNECTION = /[\\/]lib[\\/](client|connection)\.js$/;

/** Each copy that the process has loaded, wherever it is installed. */
export function watchLoadedDrivers(interceptor: Interceptor): void {
  const { cache } = appRequire();
  for (const path of Object.keys(cache))
    if (FILE_OF_A_CONNECTION.test(path)) watch(cache[path]?.exports, interceptor);
}

/** The app's own copies, which may be loaded later or be in a bundle. Never rejects. */
export async function watchInstalledDrivers(interceptor: Interceptor): Promise<void> {
  // A bundler goes on without a package that is imported inside `try`. The comments keep the build from making it `require`.
  try {
    watch((await import(/* optional */ 'pg')).default.Client, interceptor);
  } catch {
    // Not installed.
  }
  try {
    watch(Reflect.get((await import(/* optional */ 'mysql2')).default, 'Connection'), interceptor);
  } catch {
    // Not installed.
  }
}

function watch(type: unknown, interceptor: Interceptor): void {
  const prototype: unknown = typeof type === 'function' ? type.prototype : undefined;
  if (Object(prototype) !== prototype) return;
  for (const { clients } of [pg, mysql2]) {
    const client = clients!.find(prototype as object, peekWithoutRunning(prototype as object));
    if (client) interceptor.add(client, clients!);
  }
}
