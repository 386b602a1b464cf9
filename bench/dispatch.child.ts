// Answers each message with the nanoseconds of one publish.
// Arguments: contender, kind, listeners per class, listeners on other classes.
import { type ContenderName, contenders, createApp, type Kind, makeTopics } from './contenders.js';
import { check } from './harness.js';

const [name, kind, listeners, others] = process.argv.slice(2) as [ContenderName, Kind, string, string];
const CLASSES = kind === 'patterns' ? 1000 - Number(others) : 8;
// Small enough for the queue, so that no listener falls back to running in line.
const BURST = Math.max(96, CLASSES);

const topics = makeTopics(CLASSES, Number(listeners), kind);
const app = await createApp(
  contenders[name],
  [...topics, ...makeTopics(Number(others), 1, kind, CLASSES)],
  kind,
);
await app.init();
const publish = contenders[name].publisher(app, topics, kind);
const events = topics.map(({ event }) => event);
const instances = topics.flatMap(({ handlers }) => handlers.map((type) => app.get(type)));
const last = instances.at(-1)!;
let published = 0;

async function burst(): Promise<void> {
  for (let count = 0; count < BURST; count++) await publish(events[count % CLASSES]!);
  published += BURST;
  while (last.calls < published / CLASSES) await new Promise(setImmediate);
}

async function sample(milliseconds: number): Promise<number> {
  const [began, before] = [performance.now(), published];
  while (performance.now() - began < milliseconds) await burst();
  return ((performance.now() - began) * 1e6) / (published - before);
}

process.on('message', (milliseconds: number) => {
  void sample(milliseconds).then((nanoseconds) => {
    check(
      instances.every(({ calls }) => calls === published / CLASSES),
      'a listener missed an event',
    );
    process.send!(nanoseconds);
  });
});
process.send!('ready');
