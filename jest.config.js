import { availableParallelism } from 'node:os';

// Nest CLS 7 and the packages of scripts/newest, in place of the project's own.
const newest = Boolean(process.env.NEWEST);

// The services and `STORE` need programs installed, and the slow files take minutes. Each has a script of its own.
function selection() {
  if (process.env.STORE) {
    const starts = ['behaviour/', 'durable/model', 'services/mysql/'];
    return { testMatch: starts.map((start) => `<rootDir>/test/${start}*.spec.ts`) };
  }
  if (process.env.SERVICES)
    return { testMatch: ['<rootDir>/test/services/**/*.spec.ts', '!**/services/mysql/*'] };
  let files = process.env.SLOW ? '*.slow.spec.ts' : '!(*.slow).spec.ts';
  if (process.env.SLOW === 'also') files = '*.spec.ts';
  return { testMatch: [`<rootDir>/test/**/${files}`], testPathIgnorePatterns: ['<rootDir>/test/services/'] };
}

export default {
  ...selection(),
  ...(newest && { resolver: '<rootDir>/scripts/newest/resolver.cjs' }),
  roots: ['<rootDir>/test'],
  // No test is about its speed: this only ends one that hangs.
  testTimeout: 120_000,
  // Much of the time goes into waiting for servers and processes, so there are more workers than cores.
  maxWorkers: availableParallelism() + 2,
  globalSetup: '<rootDir>/test/support/jest/start-server.js',
  globalTeardown: '<rootDir>/test/support/jest/stop-server.js',
  setupFilesAfterEnv: ['<rootDir>/test/support/require-esm.ts'],
  extensionsToTreatAsEsm: ['.ts'],
  // With `isolatedModules` in the tsconfig it only transpiles.
  transform: { '\\.ts$': ['ts-jest', { useESM: true, tsconfig: 'test/tsconfig.json' }] },
  moduleNameMapper: {
    ...(newest && { '^nestjs-cls$': 'nestjs-cls-7' }),
    '^nestjs-context-events$': '<rootDir>/lib/index.ts',
    '^nestjs-context-events/([\\w-]+)$': '<rootDir>/lib/$1/index.ts',
    '^(\\.{1,2}/.*)\\.js$': ['$1.js', '$1.ts'],
  },
};
