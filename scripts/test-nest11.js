// Runs the test suite in a copy of the project that has Nest 11 in place of Nest 12.
// With --lowest it is 11.0.0, the lowest version that the package claims. Other arguments go to Jest.
import { readFileSync, writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { copyProject, output, run, scratchFolder } from './workspace.js';

const lowest = process.argv.includes('--lowest');
const copy = copyProject(scratchFolder());
const edit = (name, change) => {
  const json = JSON.parse(readFileSync(join(copy, name), 'utf8'));
  change(json);
  writeFileSync(join(copy, name), JSON.stringify(json, null, 2));
};
const replaced = [
  'common',
  'core',
  'cqrs',
  'microservices',
  'platform-express',
  'platform-fastify',
  'testing',
];
edit('package.json', ({ devDependencies }) => {
  for (const name of replaced) devDependencies[`@nestjs/${name}`] = lowest ? '11.0.0' : '11';
  // Its last CommonJS release, as a Nest 11 app would have.
  devDependencies['@nestjs/event-emitter'] = '3';
});
// Everything else stays at its locked version.
edit('package-lock.json', ({ packages }) => {
  const stale = new RegExp(`^node_modules/@nestjs/(${[...replaced, 'event-emitter'].join('|')})($|/)`);
  for (const path of Object.keys(packages)) if (stale.test(path)) delete packages[path];
});

// @nestjs/platform-fastify 11.0.0 still names Nest 10 as its peer.
run(copy, 'npm', 'install', ...(lowest ? ['--legacy-peer-deps'] : []));
const version = output(copy, 'node', '-p', 'require("@nestjs/core/package.json").version');
if (!version.startsWith(lowest ? '11.0.0' : '11.'))
  throw new Error(`Expected Nest 11, but installed ${version}`);
run(copy, 'npm', 'test', '--', ...process.argv.slice(2).filter((argument) => argument !== '--lowest'));
