import { patternsOverlap } from '../events/pattern-set.js';
import type { Listener } from '../listeners/listener.js';
import { chainOfClass, findProperty } from '../support/reflection.js';

/** The key of `@OnEvent`'s metadata. Version 3 of the emitter does not export it. */
const EVENT_LISTENER_METADATA = 'EVENT_LISTENER_METADATA';

/** Throws for a method that both decorators give the same name: the bridge would call it once for each. */
export function refuseDoubleListener({ id, patterns, declaredIn, key }: Listener): void {
  if (!patterns || key === undefined) return;
  const method: unknown = findProperty(chainOfClass(declaredIn), key)?.value;
  if (typeof method !== 'function') return;
  const uses = (Reflect.getMetadata(EVENT_LISTENER_METADATA, method) ?? []) as { event: unknown }[];
  const theirs = uses.map(({ event }) => event).filter((event) => typeof event === 'string');
  const shared = theirs.find((name) => patterns.some((pattern) => patternsOverlap(pattern, name)));
  if (shared === undefined) return;
  throw new Error(
    `${id}: @OnEvent and @OnApplicationEvent both give it "${shared}", so it would hear each such event twice. ` +
      'Remove @OnEvent: the bridge brings it what is emitted.',
  );
}
