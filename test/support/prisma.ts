import { createRequire } from 'node:module';
import { tmpdir } from 'node:os';

// The project's `lib` setting has no DOM, where TypeScript declares this.
declare const WebAssembly: { Module: new (bytes: Uint8Array) => object };

const require = createRequire(import.meta.url);

const PERSON_FIELDS = [
  { name: 'id', kind: 'scalar', type: 'Int' },
  { name: 'name', kind: 'scalar', type: 'String' },
];

/**
 * What `prisma generate` writes for a schema with `engineType = "client"` and one model: a call of Prisma's runtime
 * with these settings. Making that call here needs no download and writes no file.
 */
export function prismaClientClass(provider: 'postgresql' | 'mysql' | 'sqlite') {
  const { version } = require('@prisma/client/package.json');
  const compiler = `@prisma/client/runtime/query_compiler${version.startsWith('6.') ? '' : '_fast'}_bg.${provider}`;
  const url = version.startsWith('6.') ? 'url = env("DATABASE_URL")' : '';
  return require('@prisma/client/runtime/client.js').getPrismaClient({
    generator: { name: 'client', config: { engineType: 'client' }, previewFeatures: [] },
    clientVersion: version,
    activeProvider: provider,
    datasourceNames: ['db'],
    inlineDatasources: {},
    inlineSchema: `datasource db {\n  provider = "${provider}"\n  ${url}\n}\nmodel Person {\n  id Int @id\n  name String\n}`,
    runtimeDataModel: { models: { Person: { fields: PERSON_FIELDS, dbName: null } }, enums: {}, types: {} },
    parameterizationSchema: { strings: [], graph: 'AAAA' },
    dirname: tmpdir(),
    relativePath: '',
    compilerWasm: {
      importName: './query_compiler_fast_bg.js',
      getRuntime: async () => require(`${compiler}.js`),
      getQueryCompilerWasmModule: async () =>
        new WebAssembly.Module(Buffer.from(require(`${compiler}.wasm-base64.js`).wasm, 'base64')),
    },
  });
}

export function createPrismaClient(provider: 'postgresql' | 'mysql' | 'sqlite', adapter: object) {
  return new (prismaClientClass(provider))({ adapter });
}
