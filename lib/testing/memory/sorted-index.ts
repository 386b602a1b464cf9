export type SortKey = readonly (string | number)[];

/** Rows in the order of a key, as a database's index has them. It must not change while it is being read. */
export class SortedIndex<Row> {
  private readonly entries: { readonly key: SortKey; readonly row: Row }[] = [];

  /** No two rows may have the same key. One that has none is left out. */
  constructor(private readonly keyOf: (row: Row) => SortKey | false) {}

  add(row: Row): void {
    const key = this.keyOf(row);
    if (key) this.entries.splice(this.seek(key), 0, { key, row });
  }

  remove(row: Row): void {
    const key = this.keyOf(row);
    if (key) this.entries.splice(this.seek(key), 1);
  }

  /** The rows whose keys begin with `prefix`, and go on with at least `from`. */
  *within(prefix: SortKey, from: SortKey = []): Generator<Row, undefined> {
    for (let at = this.seek([...prefix, ...from]); at < this.entries.length; at++) {
      const { key, row } = this.entries[at]!;
      if (compare(key, prefix) !== 0) return;
      yield row;
    }
  }

  first(prefix: SortKey, from?: SortKey): Row | undefined {
    return this.within(prefix, from).next().value;
  }

  last(prefix: SortKey): Row | undefined {
    const entry = this.entries[this.seek(prefix, 1) - 1];
    return entry && compare(entry.key, prefix) === 0 ? entry.row : undefined;
  }

  /** The place of the first entry that is not below `prefix`, or with 1, of the first that is above it. */
  private seek(prefix: SortKey, least: 0 | 1 = 0): number {
    let [low, high] = [0, this.entries.length];
    while (low < high) {
      const middle = (low + high) >>> 1;
      if (compare(this.entries[middle]!.key, prefix) < least) low = middle + 1;
      else high = middle;
    }
    return low;
  }
}

function compare(key: SortKey, prefix: SortKey): number {
  for (let at = 0; at < prefix.length; at++) {
    if (key[at] !== prefix[at]) return key[at]! < prefix[at]! ? -1 : 1;
  }
  return 0;
}

/** The first rows that pass a test. */
export function take<Row>(
  rows: Iterable<Row>,
  most: number,
  test: (row: Row) => boolean = () => true,
): Row[] {
  const taken: Row[] = [];
  for (const row of rows) {
    if (taken.length >= most) break;
    if (test(row)) taken.push(row);
  }
  return taken;
}
