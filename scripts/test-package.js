// Installs the package as users would, and runs the README's example.
import assert from 'node:assert/strict';
import { existsSync, mkdirSync, readFileSync, rmSync, writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { pathToFileURL } from 'node:url';
import { copyProject, output, run, scratchFolder } from './workspace.js';

const NAME = 'nestjs-context-events';
const scratch = scratchFolder();

run('.', 'npm', 'pack', '--pack-destination', scratch);
const { version, peerDependenciesMeta } = JSON.parse(readFileSync('package.json', 'utf8'));
const tarball = join(scratch, `${NAME}-${version}.tgz`);
run('.', 'npx', 'publint', 'run', tarball, '--strict');
run('.', 'npx', 'attw', tarball);

const repository = copyProject(join(scratch, 'repository'));
run(repository, 'git', 'init', '--quiet');
run(repository, 'git', 'add', '.');
run(
  repository,
  'git',
  '-c',
  'user.name=test',
  '-c',
  'user.email=test@localhost',
  'commit',
  '--quiet',
  '-m',
  'Test',
);

const sources = {
  'example.ts': /```ts\n(.*?)```/s.exec(readFileSync('README.md', 'utf8'))[1],
  'check.ts': `
    import { strict as assert } from 'node:assert';
    import { NestFactory } from '@nestjs/core';
    import { rabbitMq } from '${NAME}/brokers';
    import type { withTransactionEvents } from '${NAME}/cls';
    import { DurableEventsModule } from '${NAME}/durable';
    import { OnSchedule, ScheduledEvent } from '${NAME}/schedule';
    import { recordEvents } from '${NAME}/testing';
    import { AppModule, OrderPlaced, Orders } from './example.js';

    export type Wrap = typeof withTransactionEvents;

    class Reports {
      @OnSchedule('0 3 * * *', { id: 'reports.nightly' }) nightly(tick: ScheduledEvent) {}
    }

    export async function check() {
      const app = await NestFactory.createApplicationContext(AppModule, { logger: ['error', 'warn'] });
      const events = recordEvents(app);
      await app.get(Orders).place();
      await app.close();
      assert.equal(events.ofType(OrderPlaced)[0].orderId, 'o-1');
      await assert.rejects(rabbitMq({ url: 'amqp://127.0.0.1' }).load(), /Run: npm install amqplib|--experimental-vm-modules/);

      const durable = { module: class Root {}, imports: [AppModule, DurableEventsModule.forRoot()], providers: [Reports] };
      const starting = NestFactory.createApplicationContext(durable, { logger: false, abortOnError: false });
      console.log(await starting.then((opened) => opened.close().then(() => 'opened'), (error) => error.message));
    }`,
  'main.ts': `import { check } from './check.js';\nvoid check();`,
};
const expected = (durable) => `reserved o-1\nmailed o-1\n${durable}\n`;
const needsPglite =
  'DurableEventsModule needs the package @electric-sql/pglite. Run: npm install @electric-sql/pglite@0.6';
const needsFlag =
  "DurableEventsModule cannot import ES modules here. Use withInMemoryStore() from 'nestjs-context-events/testing', " +
  'or run Jest with NODE_OPTIONS=--experimental-vm-modules.';

const jestTest = (durable) => `
  import { Test } from '@nestjs/testing';
  import { ApplicationContext, ApplicationEventMulticaster } from '${NAME}';
  import { DurableEvent, DurableEventsModule } from '${NAME}/durable';
  import { recordEvents, withInMemoryStore } from '${NAME}/testing';
  import { check } from './check.js';
  import { AppModule } from './example.js';

  it('delivers a durable event in memory', async () => {
    @DurableEvent('paid') class Paid { at = new Date(0); }
    const builder = Test.createTestingModule({ imports: [AppModule, DurableEventsModule.forRoot()] });
    const app = await (await withInMemoryStore(builder).compile()).init();
    const heard: Paid[] = [];
    app.get(ApplicationEventMulticaster).on(Paid, (event) => heard.push(event), { durable: true, id: 'a' });
    await app.get(ApplicationContext).publishEvent(new Paid());
    await recordEvents(app).settled();
    await app.close();
    expect(heard).toEqual([new Paid()]);
  });
  it('runs the example', async () => {
    const log = jest.spyOn(console, 'log').mockImplementation(() => {});
    await check();
    expect(log.mock.calls.map((call) => call.join(' ') + '\\n').join('')).toBe(${JSON.stringify(expected(durable))});
  }, 120000);`;

const jestTestOnPostgres = `
  import { Test } from '@nestjs/testing';
  import { ApplicationContext, ApplicationEventMulticaster } from '${NAME}';
  import { DurableEvent, DurableEventsModule } from '${NAME}/durable';
  import { recordEvents } from '${NAME}/testing';
  import { AppModule } from './example.js';

  it('delivers a durable event on PostgreSQL', async () => {
    @DurableEvent('paid') class Paid { orderId = 'o-1'; }
    const store = DurableEventsModule.forRoot({ connectionString: process.env.DATABASE_URL });
    const app = await (await Test.createTestingModule({ imports: [AppModule, store] }).compile()).init();
    const heard: Paid[] = [];
    app.get(ApplicationEventMulticaster).on(Paid, (event) => heard.push(event), { durable: true, id: 'a' });
    await app.get(ApplicationContext).publishEvent(new Paid());
    await recordEvents(app).settled({ timeoutMs: 60000 });
    await app.close();
    expect(heard).toEqual([new Paid()]);
  }, 120000);`;

const runOnNode24 = (...args) =>
  run('.', 'node', 'scripts/node24.js', '--experimental-transform-types', '--no-warnings', ...args);

const swc = (module) => `
  const { transformFileSync } = require('@swc/core');
  const jsc = { target: 'es2022', parser: { syntax: 'typescript', decorators: true },
    transform: { legacyDecorator: true, decoratorMetadata: true } };
  for (const name of ['example', 'check', 'main']) {
    const { code } = transformFileSync(name + '.ts', { jsc, module: { type: '${module}' } });
    require('fs').writeFileSync('out/' + name + '.js', code);
  }`;

const oneCopy = `import('${NAME}').then((esm) => require('assert').equal(esm.EventsModule, require('${NAME}').EventsModule))`;

const apps = [
  {
    nest: 12,
    type: 'module',
    swcModule: 'es6',
    tools: ['typescript@6.0'],
    resolutions: { nodenext: 'nodenext' },
  },
  {
    nest: 11,
    type: 'commonjs',
    swcModule: 'commonjs',
    tools: ['typescript@5.9', 'jest@30', 'ts-jest@29', '@types/jest@30', '@nestjs/testing@11'],
    resolutions: { nodenext: 'nodenext', node10: 'commonjs' },
  },
];

for (const { nest, type, swcModule, tools, resolutions } of apps) {
  const app = join(scratch, `nest${nest}`);
  const write = (name, content) => writeFileSync(join(app, name), content);
  const runMain = (durable = needsPglite) =>
    assert.equal(output(app, 'node', 'out/main.js'), expected(durable));
  const runJest = (durable, ...flags) => {
    if (type !== 'commonjs') return;
    write('example.spec.ts', jestTest(durable));
    run(app, 'node', ...flags, 'node_modules/jest/bin/jest.js');
  };
  mkdirSync(app);
  const jest = {
    preset: 'ts-jest',
    moduleNameMapper: { '^(\\./(check|example))\\.js$': '$1' },
    roots: ['.'],
  };
  write('package.json', JSON.stringify({ type, jest: { ...jest, testRegex: 'example.spec.ts$' } }));
  for (const [name, content] of Object.entries(sources)) write(name, content);
  const peers = [`@nestjs/common@${nest}`, `@nestjs/core@${nest}`, 'rxjs', 'reflect-metadata'];
  run(app, 'npm', 'install', ...peers, '@swc/core', '@types/node@20', ...tools);

  // An install from git builds the package, with all its development dependencies, so one app tries that.
  for (const source of nest === 12 ? [tarball, `git+${pathToFileURL(repository)}`] : [tarball]) {
    if (source !== tarball) run(app, 'npm', 'uninstall', NAME);
    run(app, 'npm', 'install', source);
    for (const peer of Object.keys(peerDependenciesMeta))
      assert(!existsSync(join(app, 'node_modules', peer)), peer);

    for (const [moduleResolution, module] of Object.entries(resolutions)) {
      const decorators = { experimentalDecorators: true, emitDecoratorMetadata: true };
      const compilerOptions = { module, moduleResolution, ...decorators, target: 'es2022', outDir: 'out' };
      Object.assign(compilerOptions, { strict: true, skipLibCheck: true });
      if (nest === 12) compilerOptions.types = ['node'];
      write('tsconfig.json', JSON.stringify({ compilerOptions, files: ['main.ts'] }));
      rmSync(join(app, 'out'), { recursive: true, force: true });
      run(app, 'npx', 'tsc');
      runMain();
    }
    output(app, 'node', '--input-type=commonjs', '-e', swc(swcModule));
    runMain();
    output(app, 'node', '--input-type=commonjs', '-e', oneCopy);
    runJest(needsFlag);
    console.log(`ok: Nest ${nest}, ${type}, from ${source === tarball ? 'the tarball' : 'git'}`);
  }
  run(app, 'npm', 'install', '@electric-sql/pglite@0.6');
  runMain('opened');
  runJest('opened', '--experimental-vm-modules');
  if (type !== 'commonjs') continue;
  run(app, 'npm', 'install', 'pg');
  write('example.spec.ts', jestTestOnPostgres);
  runOnNode24('scripts/with-postgres.js', app, process.execPath, 'node_modules/jest/bin/jest.js');
}

runOnNode24('scripts/test-nest-cli.js', tarball);
