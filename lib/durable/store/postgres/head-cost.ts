/** A read of fewer blocks is not worth avoiding. */
const FEW_BLOCKS = 100;
const REST_MS_FOR_A_BLOCK = 1;
const LONGEST_REST_MS = 60_000;

/** How long to wait before passing so many blocks of deleted rows again. It keeps that work the same as they pile up. */
export function restAfter(blocks: number): number {
  return Math.min(blocks * REST_MS_FOR_A_BLOCK, LONGEST_REST_MS);
}

/** What it takes to read one listener's indexes from their heads. In blocks, since a clock also counts a busy server. */
export class HeadCost {
  blocks = 0;
  private measuredAt = -Infinity;

  constructor(private readonly shortestGapMs: number) {}

  get isHigh(): boolean {
    return this.blocks > FEW_BLOCKS;
  }

  /** Between two reads from the head. */
  get gapMs(): number {
    return restAfter(this.blocks);
  }

  get isStale(): boolean {
    return performance.now() - this.measuredAt > Math.max(this.gapMs, this.shortestGapMs);
  }

  measured(blocks: number): void {
    this.blocks = blocks;
    this.measuredAt = performance.now();
  }
}
