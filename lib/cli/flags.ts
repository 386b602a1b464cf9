import type { parseArgs } from 'node:util';

export const OPTIONS = {
  'database-url': { type: 'string' },
  'data-dir': { type: 'string' },
  schema: { type: 'string' },
  json: { type: 'boolean' },
  help: { type: 'boolean', short: 'h' },
  listener: { type: 'string' },
  queue: { type: 'string' },
  event: { type: 'string' },
  key: { type: 'string' },
  state: { type: 'string' },
  error: { type: 'string' },
  'older-than': { type: 'string' },
  limit: { type: 'string' },
  after: { type: 'string' },
  pending: { type: 'boolean' },
  yes: { type: 'boolean' },
  print: { type: 'boolean' },
} as const;

export type Flags = ReturnType<typeof parseArgs<{ options: typeof OPTIONS }>>['values'];

export class UsageError extends Error {}
