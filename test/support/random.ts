/** The same numbers for the same seed. */
export function randomOf(seed: number) {
  const next = () => (seed = (Math.imul(seed, 1_103_515_245) + 12_345) >>> 0) / 2 ** 32;
  return {
    chance: (odds: number) => next() < odds,
    pick: <T>(items: T[]) => items[Math.floor(next() * items.length)],
  };
}
