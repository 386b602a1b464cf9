import { createRequire } from 'node:module';
import { jest } from '@jest/globals';

// Node lets CommonJS require an ES module, but Jest does so only from Node 24.9. So the real modules are imported
// here and handed to the packages that require them.
const required = {
  'nestjs-cls': [
    '@nestjs/common',
    '@nestjs/core',
    '@nestjs/core/injector/injector',
    '@nestjs/core/errors/exceptions/unknown-dependencies.exception',
  ],
  '@fastify/middie': ['path-to-regexp'],
  'light-my-request': ['cookie'],
};

function resolve(name: string, from: string): string | undefined {
  try {
    return createRequire(createRequire(import.meta.url).resolve(from)).resolve(name);
  } catch {
    return undefined; // Not installed with every version of Nest.
  }
}

for (const [from, names] of Object.entries(required)) {
  for (const path of names.flatMap((name) => resolve(name, from) ?? [])) {
    const module = await import(path);
    jest.doMock(path, () => module.default ?? module);
  }
}
