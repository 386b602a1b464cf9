import { existsSync, readFileSync } from 'node:fs';
import Module from 'node:module';
import { join, resolve } from 'node:path';

/** A library lacks something that we lean on. */
export class MissingMember extends Error {
  constructor(readonly member: string) {
    super(`It has no "${member}".`);
  }
}

/** Checks at start-up for a member that is used later. */
export function requireMember<Value>(owner: unknown, name: string): Value {
  const value = (Object(owner) as Record<string, Value | undefined>)[name];
  if (value === undefined) throw new MissingMember(name);
  return value;
}

export function unknownVersion(packageName: string, cause: MissingMember): Error {
  return new TypeError(
    `Cannot follow the transactions of ${packageName} ${versionOf(packageName)}, because it has no "${cause.member}". ` +
      'Use a version that docs/transactions.md names, or upgrade nestjs-context-events.',
    { cause },
  );
}

/** Resolves as the app does. Not a named import, whose argument a bundler would try to work out. */
export function appRequire(from = process.argv[1] ?? 'main.js'): NodeJS.Require {
  return Module.createRequire(resolve(from));
}

// Not every package exports its package.json.
function versionOf(packageName: string): string {
  const folders = [appRequire(), appRequire('main.js')].flatMap(
    (each) => each.resolve.paths(packageName) ?? [],
  );
  const manifest = folders.map((folder) => join(folder, packageName, 'package.json')).find(existsSync);
  return manifest
    ? (JSON.parse(readFileSync(manifest, 'utf8')) as { version: string }).version
    : '(in a bundle)';
}
