import ts from 'typescript';

/** Compiles against the built declarations, which are what users see. `virtual` maps paths to their text. */
export function compileAsUser(files: string[], virtual = new Map<string, string>(), strict = true) {
  const options: ts.CompilerOptions = {
    strict,
    strictNullChecks: true,
    target: ts.ScriptTarget.ES2022,
    module: ts.ModuleKind.NodeNext,
    types: ['node'],
    experimentalDecorators: true,
    skipLibCheck: true,
    noEmit: true,
  };
  const host = ts.createCompilerHost(options);
  host.readFile = (path) => virtual.get(path) ?? ts.sys.readFile(path);
  const program = ts.createProgram([...files, ...virtual.keys()], options, host);
  return { program, problems: () => ts.formatDiagnostics(ts.getPreEmitDiagnostics(program), host) };
}

export function exportsOf(program: ts.Program, path: string) {
  const checker = program.getTypeChecker();
  return checker.getExportsOfModule(checker.getSymbolAtLocation(program.getSourceFile(path)!)!);
}
