// Prints the figures of one scenario. Arguments: its name, the database's URL, and its own.
import * as draining from './draining.js';
import * as idling from './idling.js';
import type { Figures } from './set-up.js';
import * as writing from './writing.js';

const scenarios: Record<string, (...args: string[]) => Promise<Figures>> = {
  ...writing,
  ...draining,
  ...idling,
};
const [name, ...args] = process.argv.slice(2);
console.log(JSON.stringify(await scenarios[name!]!(...args)));
