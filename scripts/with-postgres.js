// Runs a command with a new database in DATABASE_URL. The arguments are its folder and the command. It needs Node 24.
import { Postgres } from '../test/support/postgres.ts';
import { run } from './workspace.js';

const postgres = await new Postgres().create();
try {
  process.env.DATABASE_URL = await postgres.database();
  run(...process.argv.slice(2));
} finally {
  await postgres.destroy();
}
