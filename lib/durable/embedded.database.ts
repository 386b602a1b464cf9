import { existsSync } from 'node:fs';
import { mkdir, rename, rm } from 'node:fs/promises';
import { join, resolve } from 'node:path';
import { lockFolder } from './folder.lock.js';
import { loadPackage } from './load-package.js';

export const EMBEDDED_PEERS = 'pg-boss @electric-sql/pglite@0.6';

export interface EmbeddedDatabase {
  readonly pglite: unknown;
  close(): Promise<void>;
}

export async function openEmbeddedDatabase(dataDir: string): Promise<EmbeddedDatabase> {
  const { PGlite } = await loadPackage(
    '@electric-sql/pglite',
    EMBEDDED_PEERS,
    import('@electric-sql/pglite'),
  );
  await mkdir(dataDir, { recursive: true });
  const unlock = await lockFolder(dataDir);
  try {
    const cluster = join(resolve(dataDir), 'pgdata');
    if (!existsSync(cluster)) {
      // Made aside, so that a kill during the first start leaves no half-made database behind.
      const draft = `${cluster}.new`;
      await rm(draft, { recursive: true, force: true });
      await (await PGlite.create(draft)).close();
      await rename(draft, cluster);
    }
    const pglite = await PGlite.create(cluster);
    return { pglite, close: () => pglite.close().finally(unlock) };
  } catch (error) {
    await unlock();
    throw error;
  }
}
