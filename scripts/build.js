// Compiles lib/ twice: to dist/esm, which Node loads, and to dist/cjs, for tools that cannot load ESM.
import { execFileSync } from 'node:child_process';
import { cpSync, rmSync, writeFileSync } from 'node:fs';
import { createRequire } from 'node:module';

const tsc = createRequire(import.meta.url).resolve('typescript/bin/tsc');
const compile = (...flags) => execFileSync(process.execPath, [tsc, ...flags], { stdio: 'inherit' });

rmSync('dist', { recursive: true, force: true });
compile('-p', 'tsconfig.build.json', '--outDir', 'dist/esm');

// From a copy inside a CommonJS package. `--module commonjs` would turn the import() of pg-boss into require().
cpSync('lib', 'dist/cjs/lib', { recursive: true });
writeFileSync('dist/cjs/package.json', '{ "type": "commonjs", "sideEffects": false }\n');
writeFileSync(
  'dist/cjs/lib/tsconfig.json',
  '{ "extends": "../../../tsconfig.build.json", "include": ["."], "exclude": [] }',
);
compile('-p', 'dist/cjs/lib', '--rootDir', 'dist/cjs/lib', '--outDir', 'dist/cjs');
rmSync('dist/cjs/lib', { recursive: true });
