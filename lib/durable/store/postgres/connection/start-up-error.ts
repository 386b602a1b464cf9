import { describeError } from '../../../../support/log.js';
import { DatabaseTimeoutError, sqlStateOf } from './database.js';
import { SchemaError } from '../schema/schema-installer.js';

const UNREACHABLE = /^(E[A-Z_]+|08...|57P0.)$/;

/** Says which of the usual causes keeps the store from opening. `dataDir` is given for the embedded store. */
export function explainStartUpError(error: unknown, schema: string, dataDir: string | undefined): unknown {
  if (error instanceof SchemaError) return error;
  const code = sqlStateOf(error);
  // A host with several addresses fails with an AggregateError, which has no message.
  const message = error instanceof DatabaseTimeoutError ? 'timeout' : describeError(error).message || code;
  const cure = dataDir ? `Check the folder ${dataDir}` : cureFor(code, message, schema);
  return new Error(`Cannot open the store of durable events: ${message}. ${cure}.`, { cause: error });
}

function cureFor(code: string, message: string, schema: string): string {
  if (code.startsWith('28') || /password|SASL/.test(message)) {
    return 'The server is up, but refuses the login: check the user and the password';
  }
  if (code === '42501') {
    return (
      `The role lacks a right: grant it what docs/production.md lists for the schema ${schema}. If the schema is ` +
      'missing or old, first run "npx nestjs-context-events migrate" as a role that may change it'
    );
  }
  if (UNREACHABLE.test(code) || /timeout|Connection terminated/.test(message)) {
    return 'The server does not answer: check that it is up, and its host and port';
  }
  return 'Check connectionString';
}
