/** Awaits the import of an optional peer, and says how to install it if it is missing. */
export async function optionalPeer<T>(name: string, install: string, loading: Promise<T>): Promise<T> {
  try {
    return await loading;
  } catch (error) {
    if (!String((error as { code?: unknown }).code).endsWith('MODULE_NOT_FOUND')) throw error;
    throw new Error(`DurableEventsModule needs the package ${name}. Run: npm install ${install}`, {
      cause: error,
    });
  }
}
