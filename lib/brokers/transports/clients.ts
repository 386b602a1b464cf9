import { anArrayOf, type Rule } from '../../support/check-options.js';
import type { IncomingMessage } from '../transport.js';

/** For the `catch` of an `import()`, which also tells a bundler that the package may be missing. */
export function adviseInstalling(transport: string, packages: string): (error: unknown) => never {
  return (cause) => {
    const { code } = Object(cause) as { code?: unknown };
    if (String(code).startsWith('ERR_VM_DYNAMIC_IMPORT')) {
      const cure = 'Use inMemoryBroker(), or run Jest with NODE_OPTIONS=--experimental-vm-modules';
      throw new Error(`${transport} cannot import its client here. ${cure}.`, { cause });
    }
    if (!String(code).endsWith('MODULE_NOT_FOUND')) throw cause;
    throw new Error(`${transport} needs its client. Run: npm install ${packages}`, { cause });
  };
}

export function oneOrSeveral(rule: Rule): Rule {
  return {
    expected: rule.expected,
    test: (value) => rule.test(value) || (anArrayOf(rule).test(value) && (value as unknown[]).length > 0),
  };
}

/** Keeps the headers that are text or can stand for it. */
export function readHeaders(entries: Iterable<readonly [string, unknown]>): IncomingMessage['headers'] {
  const texts: [string, string][] = [];
  for (const [name, value] of entries) {
    if (['string', 'number', 'boolean'].includes(typeof value) || Buffer.isBuffer(value))
      texts.push([name.toLowerCase(), String(value)]);
  }
  return Object.fromEntries(texts);
}
