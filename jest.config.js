import { readdirSync } from 'node:fs';

// Nest CLS 7 and the packages of scripts/newest, in place of the project's own.
const newest = Boolean(process.env.NEWEST);

const shared = {
  ...(newest && { resolver: '<rootDir>/scripts/newest/resolver.cjs' }),
  setupFilesAfterEnv: ['<rootDir>/test/support/require-esm.ts'],
  extensionsToTreatAsEsm: ['.ts'],
  transform: { '\\.ts$': ['ts-jest', { useESM: true, tsconfig: 'test/tsconfig.json' }] },
  moduleNameMapper: {
    ...(newest && { '^nestjs-cls$': 'nestjs-cls-7' }),
    '^nestjs-context-events$': '<rootDir>/lib/index.ts',
    '^nestjs-context-events/([\\w-]+)$': '<rootDir>/lib/$1/index.ts',
    '^(\\.{1,2}/.*)\\.js$': ['$1.js', '$1.ts'],
  },
};

// Each folder of test/ that holds a spec is a project: npm test -- --selectProjects core
const specs = readdirSync(new URL('test', import.meta.url), { recursive: true }).filter((path) =>
  path.endsWith('.spec.ts'),
);
const folders = new Set(specs.map((path) => path.split(/[\\/]/)[0]));

// These need programs installed, so only "npm run test:services" runs them.
const isSelected = (folder) => (folder === 'services') === Boolean(process.env.SERVICES);

export default {
  testTimeout: 30_000,
  // Most of the time goes into waiting for servers and processes, so no core is left out.
  maxWorkers: '100%',
  projects: [...folders].filter(isSelected).map((folder) => ({
    ...shared,
    displayName: folder,
    roots: ['<rootDir>/test'],
    testMatch: [`<rootDir>/test/${folder}/**/*.spec.ts`],
  })),
};
