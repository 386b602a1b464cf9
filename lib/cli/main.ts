#!/usr/bin/env node
import { Logger } from '@nestjs/common';
import { describeError } from '../support/log.js';
import { parseInvocation } from './arguments.js';
import { UsageError } from './flags.js';
import { HELP } from './help.js';
import { runCommand } from './run-command.js';
import { safeLine, safeLines } from './safe-text.js';

function tell(message: unknown): void {
  console.error(safeLine(String(message)));
}

/** Resolves with the exit code. */
async function main(): Promise<number> {
  // Nest's logger writes to the standard output, where it would spoil JSON and SQL.
  Logger.overrideLogger({ log: tell, warn: tell, error: tell });
  try {
    const invocation = parseInvocation(process.argv.slice(2), process.env);
    if (!invocation) {
      console.log(HELP);
      return 0;
    }
    const { text, json, hasFailed } = await runCommand(invocation);
    console.log(safeLines(invocation.flags.json ? JSON.stringify(json, undefined, 2) : text));
    return hasFailed ? 1 : 0;
  } catch (error) {
    tell(describeError(error).message);
    if (!(error instanceof UsageError)) return 1;
    tell('See: npx nestjs-context-events --help');
    return 2;
  }
}

void main().then((code) => {
  process.exitCode = code;
});
