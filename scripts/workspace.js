import { execFileSync } from 'node:child_process';
import { cpSync, existsSync, mkdtempSync, rmSync } from 'node:fs';
import { tmpdir } from 'node:os';
import { join } from 'node:path';

export function run(cwd, command, ...args) {
  console.log(`\n$ ${command} ${args.join(' ')}`);
  execFileSync(command, args, {
    cwd,
    stdio: 'inherit',
    env: { ...process.env, npm_config_loglevel: 'error' },
  });
}

export function output(cwd, command, ...args) {
  return execFileSync(command, args, { cwd, encoding: 'utf8', stdio: ['ignore', 'pipe', 'inherit'] });
}

/** A folder outside the checkout, which is removed at exit. */
export function scratchFolder() {
  const folder = mkdtempSync(join(tmpdir(), 'events-check-'));
  process.on('exit', () => rmSync(folder, { recursive: true, force: true }));
  return folder;
}

/** Copies the working tree, without what git ignores. */
export function copyProject(target) {
  const files = output('.', 'git', 'ls-files', '-z', '--cached', '--others', '--exclude-standard').split(
    '\0',
  );
  for (const file of files.filter(existsSync)) cpSync(file, join(target, file));
  return target;
}

/** Gives a copy the installed packages. npm replaces a package as a whole, so their files can be shared. */
export function linkPackages(copy) {
  const target = join(copy, 'node_modules');
  try {
    execFileSync('cp', ['-al', 'node_modules', target], { stdio: 'ignore' });
  } catch {
    // Another file system, or a system with no such command.
    rmSync(target, { recursive: true, force: true });
    cpSync('node_modules', target, { recursive: true, verbatimSymlinks: true });
  }
  // This one npm rewrites in place.
  rmSync(join(target, '.package-lock.json'), { force: true });
}
