/** Runs an `import()`, and turns the two usual failures into advice. */
export async function loadPackage<T>(name: string, install: string, load: () => Promise<T>): Promise<T> {
  try {
    return await load();
  } catch (error) {
    const code = String((error as { code?: unknown }).code);
    if (code.endsWith('MODULE_NOT_FOUND')) {
      throw new Error(`DurableEventsModule needs the package ${name}. Run: npm install ${install}`, {
        cause: error,
      });
    }
    if (!code.startsWith('ERR_VM_DYNAMIC_IMPORT')) throw error;
    const cure =
      "Use withInMemoryStore() from 'nestjs-context-events/testing', or run Jest with " +
      'NODE_OPTIONS=--experimental-vm-modules';
    throw new Error(`DurableEventsModule cannot import ES modules here. ${cure}.`, { cause: error });
  }
}
