interface Waiting<Item, Result> {
  readonly item: Item;
  readonly resolve: (result: Result) => void;
  readonly reject: (error: unknown) => void;
}

/** Runs one batch at a time. The items that are added meanwhile make up the next. */
export class Batches<Item, Result = void> {
  private waiting: Waiting<Item, Result>[] = [];
  private isRunning = false;

  /** `run` resolves with a result for each item, if they have any. Items with the same `keyOf` share no batch. */
  constructor(
    private readonly run: (items: Item[]) => Promise<readonly Result[] | void>,
    private readonly keyOf?: (item: Item) => unknown,
  ) {}

  /** Settles with a batch that begins after this call. */
  add(item: Item): Promise<Result> {
    return new Promise((resolve, reject) => {
      this.waiting.push({ item, resolve, reject });
      if (this.isRunning) return;
      this.isRunning = true;
      queueMicrotask(() => void this.drain());
    });
  }

  private async drain(): Promise<void> {
    while (this.waiting.length > 0) {
      const batch = this.take();
      try {
        const results = await this.run(batch.map(({ item }) => item));
        batch.forEach(({ resolve }, index) => resolve(results?.[index] as Result));
      } catch (error) {
        for (const { reject } of batch) reject(error);
      }
    }
    this.isRunning = false;
  }

  private take(): Waiting<Item, Result>[] {
    const batch = new Map<unknown, Waiting<Item, Result>>();
    for (const each of this.waiting.splice(0)) {
      const key = this.keyOf ? this.keyOf(each.item) : each;
      if (batch.has(key)) this.waiting.push(each);
      else batch.set(key, each);
    }
    return [...batch.values()];
  }
}
