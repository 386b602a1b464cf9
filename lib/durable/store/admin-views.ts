// What every store derives in the same way from what it holds.

import type { Subscription } from './cluster.js';
import type { KnownListener } from './delivery-admin.js';

/** `versions` has the newest first. */
export function knownListener(listenerId: string, versions: readonly Subscription[]): KnownListener {
  const classes = versions.flatMap(({ names, baseClasses }) => [...names, ...baseClasses]);
  const patterns = [...new Set(versions.flatMap((version) => version.patterns ?? []))];
  const hears = [...new Set([...classes, ...patterns])];
  return { listenerId, hears, patterns, options: versions[0]?.options ?? {} };
}
