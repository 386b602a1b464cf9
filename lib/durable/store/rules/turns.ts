import type { Share } from '../driver/changes.js';

/** Hands out so many places to groups in turn, one at a time. `wanted` has the most that each could take. */
export function shareOut(wanted: readonly Share[], places: number): Share[] {
  const shares = wanted.slice(0, places).map(({ groupKey, count }) => ({ groupKey, count: 0, most: count }));
  let wanting = shares;
  while (places > 0 && wanting.length > 0) {
    const each = Math.max(1, Math.floor(places / wanting.length));
    for (const share of wanting) {
      const given = Math.min(each, share.most - share.count, places);
      share.count += given;
      places -= given;
    }
    wanting = wanting.filter(({ count, most }) => count < most);
  }
  return shares.map(({ groupKey, count }) => ({ groupKey, count }));
}

export function totalOf(shares: readonly Share[]): number {
  return shares.reduce((sum, { count }) => sum + count, 0);
}
