/**
 * Turns the two usual failures of an `import()` into advice. The import must stand inside the caller's own `try`: a
 * bundler then goes on without a package that the app does not use.
 */
export function explainLoadFailure(name: string, install: string, error: unknown): unknown {
  const code = String((error as { code?: unknown }).code);
  if (code.endsWith('MODULE_NOT_FOUND'))
    return new Error(`DurableEventsModule needs the package ${name}. Run: npm install ${install}`, {
      cause: error,
    });
  if (!code.startsWith('ERR_VM_DYNAMIC_IMPORT')) return error;
  const cure =
    "Use withInMemoryStore() from 'nestjs-context-events/testing', or run Jest with " +
    'NODE_OPTIONS=--experimental-vm-modules';
  return new Error(`DurableEventsModule cannot import ES modules here. ${cure}.`, { cause: error });
}
