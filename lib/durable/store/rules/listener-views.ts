// What an operator sees of listeners and instances.

import { groupBy } from '../../../support/group-by.js';
import type { KnownListener, ListenerReadiness, RunningInstance } from '../delivery-admin.js';
import type { Records } from '../driver/records.js';
import { unescapeListenerId } from '../listener-id.js';
import type { Limits, Subscription } from '../presence.js';

type Instance = Records['instance'];
type Work = Limits & { readonly obstacle?: string };

/** For ASCII, such as escaped ids. */
export function inByteOrder(a: string, b: string): number {
  return Number(a > b) - Number(a < b);
}

export function knownListener(
  listener: string,
  subscriptions: readonly Records['subscription'][],
): KnownListener {
  const versions = subscriptions
    .toSorted((a, b) => (b.firstSeen ?? 0) - (a.firstSeen ?? 0))
    .map(({ definition }) => JSON.parse(definition) as Subscription);
  const classes = versions.flatMap(({ names, baseClasses }) => [...names, ...baseClasses]);
  const patterns = [...new Set(versions.flatMap((version) => version.patterns ?? []))];
  const hears = [...new Set([...classes, ...patterns])];
  return { listenerId: unescapeListenerId(listener), hears, patterns, options: versions[0]?.options ?? {} };
}

/** One for each of the listeners. `running` has the instance that started last at its end. */
export function readinessOf(
  listeners: readonly string[],
  paused: ReadonlySet<string>,
  running: readonly Instance[],
): ListenerReadiness[] {
  const presences = running.flatMap((instance) =>
    Array.from(new Set(instance.listeners), (listener) => ({ listener, work: workOf(instance, listener) })),
  );
  const byListener = groupBy(presences, ({ listener }) => listener);
  return listeners.map((listener) => {
    const present = byListener.get(listener) ?? [];
    const works = present.flatMap(({ work }) => work ?? []);
    const { globalConcurrency, rateLimit } = works.at(-1) ?? {};
    const obstacle = works.find((work) => work.obstacle)?.obstacle;
    return {
      listenerId: unescapeListenerId(listener),
      paused: paused.has(listener),
      instances: present.length,
      workers: works.length,
      ...(globalConcurrency !== undefined && { globalConcurrency }),
      ...(rateLimit && { rateLimit }),
      ...(obstacle && { obstacle }),
    };
  });
}

export function runningInstance(instance: Instance, listener: string): RunningInstance {
  const work = workOf(instance, listener);
  return {
    id: instance.id,
    host: instance.host ?? '',
    startedAt: new Date(instance.startedAt),
    seenAt: new Date(instance.seenAt),
    isWorker: work !== undefined,
    ...(work?.obstacle && { obstacle: work.obstacle }),
  };
}

function workOf({ worked }: Instance, listener: string): Work | undefined {
  return worked && Object.hasOwn(worked, listener) ? worked[listener] : undefined;
}
