import { type ChildProcess, spawn } from 'node:child_process';
import { once } from 'node:events';
import { fileURLToPath } from 'node:url';
import { afterEach } from '@jest/globals';

const running = new Set<ChildProcess>();

afterEach(() => {
  for (const child of running) child.kill('SIGKILL');
});

/** Runs a script of test/fixtures, which imports the built package. */
export function startChild(script: string, args: string[] = [], nodeFlags: string[] = []) {
  const path = fileURLToPath(new URL(`../fixtures/${script}`, import.meta.url));
  const child = spawn(process.execPath, [...nodeFlags, path, ...args], {
    env: { ...process.env, NO_COLOR: '1' },
  });
  running.add(child);
  let output = '';
  for (const stream of [child.stdout, child.stderr]) {
    stream.on('data', (chunk) => {
      output += chunk;
      child.emit('output');
    });
  }
  const exited = once(child, 'close').then(([code, signal]) => {
    running.delete(child);
    return { code, signal, output, lines: output.trim().split('\n') };
  });
  async function printed(text: string) {
    while (!output.includes(text)) {
      const ended = await Promise.race([exited, once(child, 'output').then(() => false)]);
      if (ended && !output.includes(text)) throw new Error(`The child ended before "${text}":\n${output}`);
    }
    return output;
  }
  return { child, exited, printed, output: () => output };
}
