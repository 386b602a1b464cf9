// Compiles lib/ twice: to dist/esm, which Node loads, and to dist/cjs, for tools that cannot load ESM.
import { execFileSync } from 'node:child_process';
import { createHash } from 'node:crypto';
import { cpSync, existsSync, readdirSync, readFileSync, rmSync, writeFileSync } from 'node:fs';
import { createRequire } from 'node:module';

const require = createRequire(import.meta.url);
const tsc = require.resolve('typescript/bin/tsc');
const compile = (...flags) => execFileSync(process.execPath, [tsc, ...flags], { stdio: 'inherit' });

// Most scripts ask for a build, and get the last one if nothing that went into it has changed.
const STAMP = 'dist/.sources';
const sources = readdirSync('lib', { recursive: true })
  .filter((path) => path.endsWith('.ts'))
  .map((path) => `lib/${path}`);
const hash = createHash('sha256').update(require('typescript/package.json').version);
for (const path of [...sources.sort(), 'tsconfig.json', 'tsconfig.build.json', 'scripts/build.js'])
  hash.update(path + readFileSync(path, 'utf8'));
const stamp = hash.digest('hex');
if (existsSync(STAMP) && readFileSync(STAMP, 'utf8') === stamp) process.exit();

rmSync('dist', { recursive: true, force: true });
compile('-p', 'tsconfig.build.json', '--outDir', 'dist/esm');

// From a copy inside a CommonJS package. `--module commonjs` would turn the import() of PGlite into require().
cpSync('lib', 'dist/cjs/lib', { recursive: true });
writeFileSync('dist/cjs/package.json', '{ "type": "commonjs", "sideEffects": false }\n');
writeFileSync(
  'dist/cjs/lib/tsconfig.json',
  '{ "extends": "../../../tsconfig.build.json", "include": ["."], "exclude": [] }',
);
compile('-p', 'dist/cjs/lib', '--rootDir', 'dist/cjs/lib', '--outDir', 'dist/cjs');
rmSync('dist/cjs/lib', { recursive: true });

// Jest refuses import() unless it has a flag, so here pg is required.
const { transpile, ModuleKind, ScriptTarget } = require('typescript');
for (const path of readdirSync('dist/cjs', { recursive: true }).filter((path) => path.endsWith('.js'))) {
  const code = readFileSync(`dist/cjs/${path}`, 'utf8');
  if (!code.includes("import('pg')")) continue;
  const options = { module: ModuleKind.CommonJS, target: ScriptTarget.ES2022 };
  writeFileSync(`dist/cjs/${path}`, transpile(code, options));
}
writeFileSync(STAMP, stamp);
