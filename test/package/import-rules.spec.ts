import { readdirSync, readFileSync } from 'node:fs';
import { posix } from 'node:path';
import { expect, it } from '@jest/globals';

const files = readdirSync('lib', { recursive: true, encoding: 'utf8' })
  .map((path) => path.replaceAll('\\', '/'))
  .filter((path) => path.endsWith('.ts'));
const textOf = (file: string) => readFileSync(`lib/${file}`, 'utf8');
const folderOf = (file: string) => (file.includes('/') ? file.split('/')[0] : '.');

/** Imports of types count too. */
const imports = files.flatMap((file) =>
  [...textOf(file).matchAll(/(?:from |import\(?\s*)'(\.[^']*)\.js'/g)].map(([, path]) => ({
    file,
    target: `${posix.join(posix.dirname(file), path)}.ts`,
  })),
);
const breaking = (breaks: (file: string, target: string) => boolean) =>
  imports.filter(({ file, target }) => breaks(file, target)).map(({ file, target }) => `${file} → ${target}`);

const layers = ['support', 'events', 'listeners', 'executor', 'core', 'multicaster', 'context', 'nest', '.'];
const coreFeatures = ['tracing', 'orms', 'transactions', 'web', 'boot'];
const features = [
  ...coreFeatures,
  'serialization',
  'durable',
  'brokers',
  'schedule',
  'dashboard',
  'event-emitter',
  'cls',
  'opentelemetry',
  'testing',
  'cli',
];
const publicTypes = [
  'context/application-context.ts',
  'context/application-event-publisher.ts',
  'listeners/durable-options.ts',
];

it('knows every folder of lib/', () => {
  expect(imports.length).toBeGreaterThan(files.length);
  expect(files.filter((file) => ![...layers, ...features].includes(folderOf(file)))).toEqual([]);
});

it('has layers that import only those before them, and the public types', () => {
  const rank = (file: string) => layers.indexOf(folderOf(file));
  expect(
    breaking((file, target) => rank(file) >= 0 && rank(target) > rank(file) && !publicTypes.includes(target)),
  ).toEqual([]);
});

it('leaves it to the wiring to name features, and the core entry loads none of another entry', () => {
  // A multicaster with no app is traced too, so it does that wiring itself.
  const mayName = { '.': coreFeatures, multicaster: ['tracing'] };
  const allowed = (file: string): string[] =>
    coreFeatures.includes(folderOf(file))
      ? coreFeatures
      : layers.includes(folderOf(file))
        ? (mayName[folderOf(file)] ?? [])
        : features;
  expect(
    breaking(
      (file, target) => features.includes(folderOf(target)) && !allowed(file).includes(folderOf(target)),
    ),
  ).toEqual([]);
});

it('gives a feature the seam, and nothing else of the core', () => {
  const folders = ['support', 'events', 'listeners', ...features];
  const single = [
    ...publicTypes,
    ...[
      'core/plugin.ts',
      'context/plugin-host.ts',
      'nest/nest-container.ts',
      'nest/bound-methods.ts',
      'nest/http-adapter.ts',
      'nest/bootstrap-watcher.ts',
      'context/context-events.ts',
    ],
    ...[
      'multicaster/application-event-multicaster.ts',
      'multicaster/simple-application-event-multicaster.ts',
    ],
  ];
  expect(
    breaking(
      (file, target) =>
        features.includes(folderOf(file)) && !folders.includes(folderOf(target)) && !single.includes(target),
    ),
  ).toEqual([]);
});

it('lets a plugin use another only through its ports and public types', () => {
  // These two are libraries, and plug into nothing.
  const plugins = features.filter((folder) => folder !== 'orms' && folder !== 'serialization');
  const durableTypes = [
    'durable/durable-module-options.ts',
    'durable/event-publications.ts',
    'durable/stored-events.ts',
    'durable/records.ts',
    'durable/retry-later.ts',
    'durable/propagation/context-propagator.ts',
  ];
  const admin = ['durable/admin/', 'durable/store/delivery-admin.ts'];
  const ports = {
    durable: ['transactions/transaction-port.ts'],
    cls: ['transactions/adapter-port.ts'],
    opentelemetry: ['durable/durable-port.ts'],
    brokers: ['durable/durable-port.ts'],
    schedule: ['durable/ticks/'],
    dashboard: admin,
    // It has no app, so it opens the store itself.
    cli: [...admin, 'durable/store/open-store.ts', 'durable/store/database-opener.ts'],
    testing: [
      'durable/durable-port.ts',
      // The in-memory store is a driver.
      'durable/store/driver/',
      'durable/store/dispatch/',
      'durable/store/rules/shown-state.ts',
      ...files.filter((file) => posix.dirname(file) === 'durable/store'),
      'transactions/transaction-port.ts',
    ],
  };
  const isOffered = (folder: string, target: string) =>
    [...durableTypes, ...(ports[folder] ?? [])].some((port) => target.startsWith(port));
  expect(
    breaking((file, target) => {
      const [from, to] = [folderOf(file), folderOf(target)];
      return features.includes(from) && plugins.includes(to) && from !== to && !isOffered(from, target);
    }),
  ).toEqual([]);
});

it('has a folder in durable/ for each role, and only one file knows which databases there are', () => {
  const roleOf = (file: string) => /^durable\/([^/]+)\//.exec(file)?.[1];
  const mayUse = {
    store: [],
    propagation: ['store'],
    cluster: ['store'],
    publish: ['store', 'propagation', 'cluster'],
    ticks: ['store', 'publish'],
    worker: ['store', 'propagation', 'cluster', 'publish', 'ticks'],
    results: ['store', 'cluster', 'publish', 'worker'],
    admin: ['store', 'worker', 'results'],
  };
  expect(new Set(files.flatMap((file) => roleOf(file) ?? []))).toEqual(new Set(Object.keys(mayUse)));
  expect(
    breaking((file, target) => {
      const [from, to] = [roleOf(file), roleOf(target)];
      return !!from && !!to && from !== to && !mayUse[from].includes(to);
    }),
  ).toEqual([]);
  const databaseOf = (file: string) => /^durable\/store\/(postgres|mysql)\//.exec(file)?.[1];
  expect(breaking((file, target) => !!databaseOf(target) && databaseOf(file) !== databaseOf(target))).toEqual(
    [
      'durable/store/open-store.ts → durable/store/mysql/mysql-store-opener.ts',
      'durable/store/open-store.ts → durable/store/postgres/postgres-store-opener.ts',
    ],
  );
});

it('has rules that reach no database, and no clock', () => {
  const rules = files.filter((file) => file.startsWith('durable/store/rules/'));
  expect(rules.length).toBeGreaterThan(0);
  expect(rules.filter((file) => /\bawait\b|Date\.now|performance\.now/.test(textOf(file)))).toEqual([]);
});

it('has a core that names neither a feature nor Nest', () => {
  const words = /\b(transaction|durable(?!-options)|phase|tracing|recorder)|@nestjs/i;
  expect(files.filter((file) => folderOf(file) === 'core' && words.test(textOf(file)))).toEqual([]);
});

it("keeps Nest's internals in one folder", () => {
  const internals =
    /@nestjs\/(core|common)\/|\.(metatype|distance|initTime|getProviderByKey|isDependencyTreeStatic)\b/;
  expect(files.filter((file) => folderOf(file) !== 'nest' && internals.test(textOf(file)))).toEqual([]);
});

it('keeps the store from serialization, and SQL in the folders of drivers', () => {
  const own = ['support', 'events', 'serialization'];
  expect(
    breaking((file, target) => folderOf(file) === 'serialization' && !own.includes(folderOf(target))),
  ).toEqual([]);
  const storeWords = /'pg-boss'|\b(INSERT INTO|DELETE FROM|job_common)\b/;
  expect(
    files.filter(
      (file) => !/^durable\/store\/(postgres|mysql|sql)\//.test(file) && storeWords.test(textOf(file)),
    ),
  ).toEqual([]);
});

it('has no cycle of imports', () => {
  let left = imports;
  for (let before = Infinity; left.length < before;) {
    before = left.length;
    const importers = new Set(left.map(({ file }) => file));
    const imported = new Set(left.map(({ target }) => target));
    left = left.filter(({ file, target }) => importers.has(target) && imported.has(file));
  }
  expect(left.map(({ file, target }) => `${file} → ${target}`)).toEqual([]);
});

it("names files in kebab-case, with no dotted suffix but Nest's .module", () => {
  expect(files.filter((file) => !/^[a-z\d/-]+(\.module)?\.ts$/.test(file))).toEqual([]);
});
