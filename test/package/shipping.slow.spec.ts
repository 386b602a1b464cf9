import { exec, execFile } from 'node:child_process';
import {
  cpSync,
  mkdirSync,
  mkdtempSync,
  readFileSync,
  realpathSync,
  rmSync,
  symlinkSync,
  writeFileSync,
} from 'node:fs';
import { tmpdir } from 'node:os';
import { dirname, join, resolve } from 'node:path';
import { promisify } from 'node:util';
import { afterAll, afterEach, beforeAll, describe, expect, it } from '@jest/globals';
import ts from 'typescript';
import { useDatabase } from '../support/durable-server.js';

const server = useDatabase();
const root = realpathSync(mkdtempSync(join(tmpdir(), 'events-shipping-')));
const app = join(root, 'workspace/app');
const ownCopy = join(app, 'node_modules/nestjs-context-events');
const librarysCopy = join(app, 'node_modules/library/node_modules/nestjs-context-events');

// CommonJS, so that a bundler picks the other build for it.
const LIBRARY = `const { ContextRefreshedEvent, OnApplicationEvent } = require('nestjs-context-events');
class Listener { hear() { console.log('the library is refreshed'); } }
OnApplicationEvent(ContextRefreshedEvent)(Listener.prototype, 'hear', {});
exports.Listener = Listener;`;

function write(path: string, text: string) {
  mkdirSync(dirname(join(app, path)), { recursive: true });
  writeFileSync(join(app, path), text);
}

function install(folder: string) {
  for (const path of ['package.json', 'dist']) cpSync(path, join(folder, path), { recursive: true });
}

async function run(path: string) {
  const env = { ...process.env, NO_COLOR: '1' };
  const { stdout, stderr } = await promisify(execFile)(process.execPath, [path, server.url], { env }).catch(
    (failure) => failure,
  );
  return `${stdout}${stderr}`.trim().split('\n');
}

const refusal = (field: string) => expect.stringContaining(`its field "${field}" would be lost`);
const working = ['the library is refreshed', refusal('#amount'), 'delivered OrderPlaced'];

beforeAll(() => {
  install(ownCopy);
  symlinkSync(resolve('node_modules'), join(root, 'workspace/node_modules'));
  const compilerOptions = {
    target: ts.ScriptTarget.ES2022,
    module: ts.ModuleKind.ES2022,
    experimentalDecorators: true,
  };
  write(
    'dist/main.js',
    ts.transpileModule(readFileSync('test/package/shipped-main.ts', 'utf8'), { compilerOptions }).outputText,
  );
  write('package.json', '{ "type": "module" }');
  write('node_modules/library/package.json', '{ "type": "commonjs" }');
  write('node_modules/library/index.js', LIBRARY);
});
afterAll(() => rmSync(root, { recursive: true }));

describe('a bundle of esbuild', () => {
  const [command] = /^npx esbuild [^`]*/m.exec(readFileSync('docs/production.md', 'utf8'))!;

  /** Runs it where no node_modules can make up for what it lacks. */
  async function bundled(flags: string) {
    await promisify(exec)(flags.replace('npx esbuild', resolve('node_modules/.bin/esbuild')), { cwd: app });
    cpSync(join(app, 'bundle.mjs'), join(root, 'bundle.mjs'));
    return run(join(root, 'bundle.mjs'));
  }

  it("works with the manual's flags, keeps #private fields and leaves PGlite out", async () => {
    expect(await bundled(command)).toEqual(working);
    expect(/import\([^)]*"@electric-sql\/pglite"/.test(readFileSync(join(root, 'bundle.mjs'), 'utf8'))).toBe(
      true,
    );
  });

  it('still refuses a #private field that an older target has lowered', async () => {
    expect(
      await bundled(command.replace(/--target=\w+/, '--target=es2021 --supported:top-level-await=true')),
    ).toContainEqual(refusal('amount'));
  });

  it('fails start-up if it holds both builds, and says how to keep one', async () => {
    const lines = await bundled(command.replace('--conditions=module-sync', ''));
    expect(lines).not.toContain('delivered OrderPlaced');
    expect(lines[0]).toMatch(
      /loaded 2 times: from \S+bundle.mjs:\d+:\d+, and from \S+bundle.mjs:.*"module-sync"/,
    );
  });
});

describe('a library', () => {
  it("that requires the app's copy of the package shares its classes", async () => {
    expect(await run(join(app, 'dist/main.js'))).toEqual(working);
  });

  describe('with a copy of its own', () => {
    const both = `is loaded 2 times: from ${ownCopy}/dist/esm, and from ${librarysCopy}/dist/esm.`;
    beforeAll(() => install(librarysCopy));
    afterEach(() => write('node_modules/library/index.js', LIBRARY));
    afterAll(() => rmSync(librarysCopy, { recursive: true }));

    function runWith(main: string) {
      write(
        'dist/other.js',
        `import { LazyModuleLoader, NestFactory } from '@nestjs/core';
        import { EventsModule } from 'nestjs-context-events';
        const start = (imports, providers) => NestFactory.createApplicationContext(
          { module: class App {}, imports, providers }, { logger: ['warn'], abortOnError: false });
        const loadLibrary = async () => (await import('library')).default;
        try { ${main} } catch (error) { console.log(error.message); }`,
      );
      return run(join(app, 'dist/other.js'));
    }
    const withRoot = `${LIBRARY} exports.root = require('nestjs-context-events').EventsModule.forRoot();`;

    it('fails start-up, which names both copies and the cure', async () => {
      const lines = await run(join(app, 'dist/main.js'));
      expect(lines[0]).toContain(both);
      expect(lines[0]).toContain('make the package a peer dependency');
      expect(lines).not.toContain('delivered OrderPlaced');
    });

    it("has them named in place of Nest's failure to inject the publisher of that copy", async () => {
      write(
        'node_modules/library/index.js',
        `${LIBRARY} Reflect.defineMetadata('design:paramtypes', [require('nestjs-context-events').ApplicationEventPublisher], Listener);`,
      );
      expect((await run(join(app, 'dist/main.js')))[0]).toContain(both);
    });

    it('fails start-up if it brings its own EventsModule into the app', async () => {
      write('node_modules/library/index.js', withRoot);
      const lines = await runWith('await start([EventsModule.forRoot(), (await loadLibrary()).root]);');
      expect(lines).toEqual([expect.stringContaining('is loaded 2 times')]);
      for (const copy of [ownCopy, librarysCopy]) expect(lines[0]).toContain(`from ${copy}/dist/esm`);
    });

    it('fails the load of a lazy module that brings it', async () => {
      const lines = await runWith(`
        const loader = (await start([EventsModule.forRoot()])).get(LazyModuleLoader);
        console.log('started');
        await loader.load(async () => ({ module: class Lazy {}, providers: [(await loadLibrary()).Listener] }));`);
      expect(lines).toEqual(['started', expect.stringContaining(both)]);
    });

    it('may run an app of its own in the same process', async () => {
      write('node_modules/library/index.js', withRoot);
      const lines = await runWith(`
        const [library, root] = [await loadLibrary(), EventsModule.forRoot()];
        await start([root]);
        await start([library.root], [library.Listener]);`);
      expect(lines).toEqual(['the library is refreshed']);
    });
  });
});
