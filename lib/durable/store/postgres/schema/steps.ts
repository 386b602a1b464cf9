import { step2 } from './steps/2-outbox.js';
import { step3 } from './steps/3-operating.js';

/** Takes a store from the format before to `version`. A released step never changes. */
export interface Step {
  readonly version: number;
  readonly sql: (schema: string) => string;
  /** A condition on the catalog, which holds also when the tables have been emptied. */
  readonly isApplied: (schema: string) => string;
}

/** Format 1 is pg-boss's tables alone. The last step makes all the functions. */
export const STEPS: readonly Step[] = [
  { version: 2, sql: step2, isApplied: hasTable('durable_outbox') },
  { version: 3, sql: step3, isApplied: hasTable('durable_body') },
];

export const TABLES = [
  'outbox',
  'body',
  'subscription',
  'instance',
  'idempotency',
  'handled',
  'rate',
  'version',
].map((name) => `durable_${name}`);

function hasTable(name: string): Step['isApplied'] {
  return (schema) => `to_regclass('${schema}.${name}') IS NOT NULL`;
}
