// Prints the milliseconds of create() and init(). Arguments: contender, providers (each with one listener).
import { type ContenderName, contenders, createApp, makeTopics } from './contenders.js';
import { check, heapMb } from './harness.js';

const [name, providers] = process.argv.slice(2) as [ContenderName, string];
const topics = makeTopics(Number(providers) / 10, 10, 'plain');
// A first, empty app loads what Nest loads on demand.
await (await (await createApp(contenders.floor, [], 'plain')).init()).close();

const began = performance.now();
const app = await createApp(contenders[name], topics, 'plain');
const creating = performance.now() - began;
// Or the garbage of create() is collected during the init() of one contender and not of another.
await heapMb();
const created = performance.now();
await app.init();
const init = performance.now() - created;
const result = { init, total: creating + init };

const publish = contenders[name].publisher(app, topics, 'plain');
for (const { event } of topics) await publish(event);
check(
  topics.every(({ handlers }) => handlers.every((type) => app.get(type).calls === 1)),
  'a listener was not found',
);
await app.close();
console.log(JSON.stringify(result));
