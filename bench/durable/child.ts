// Prints the figures of one scenario. Arguments: its file and name, as in draining.backlog, the database's URL, and its own.
import type { Figures } from './set-up.js';

type Scenarios = Record<string, (...args: string[]) => Promise<Figures>>;

// Only the file that is needed, so that no scenario carries another's packages on its heap.
const [scenario, ...args] = process.argv.slice(2);
const [file, name] = scenario!.split('.');
const scenarios = (await import(`./${file}.js`)) as Scenarios;
console.log(JSON.stringify(await scenarios[name!]!(...args)));
