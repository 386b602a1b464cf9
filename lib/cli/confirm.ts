import { createInterface } from 'node:readline';
import { UsageError } from './flags.js';
import { safeLine } from './safe-text.js';

/** Asks on the terminal. Anything but a yes is a no. */
export function confirm(question: string): Promise<boolean> {
  if (!process.stdin.isTTY)
    throw new UsageError(`${question} There is no terminal on which to ask before deleting. Add --yes.`);
  const terminal = createInterface({ input: process.stdin, output: process.stderr });
  return new Promise((resolve) => {
    // Ctrl-C and Ctrl-D close it.
    const decline = (): void => {
      console.error();
      resolve(false);
    };
    terminal.once('close', decline);
    terminal.question(`${safeLine(question)} [y/N] `, (answer) => {
      resolve(/^y(es)?$/i.test(answer.trim()));
      terminal.off('close', decline).close();
    });
  });
}
