import { fileURLToPath } from 'node:url';
import { expect, it } from '@jest/globals';
import ts from 'typescript';

const folder = fileURLToPath(new URL('types', import.meta.url));

// Against the built declarations, which are what users compile with.
it.each([true, false])(
  'accepts and refuses what test/types says, with strict %p',
  (strict) => {
    const program = ts.createProgram(ts.sys.readDirectory(folder, ['.ts']), {
      strict,
      strictNullChecks: true,
      target: ts.ScriptTarget.ES2022,
      module: ts.ModuleKind.NodeNext,
      types: ['node'],
      experimentalDecorators: true,
      skipLibCheck: true,
      noEmit: true,
    });
    const problems = ts.formatDiagnostics(ts.getPreEmitDiagnostics(program), ts.createCompilerHost({}));
    expect(problems).toBe('');
  },
  120_000,
);
