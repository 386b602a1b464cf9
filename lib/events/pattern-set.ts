import { entryOf } from '../support/maps.js';

/** The place that the first segments of some pattern lead to. */
class Branch {
  readonly children = new Map<string, Branch>();
  /** The pattern that ends here. */
  pattern: string | undefined = undefined;

  constructor(
    readonly parent: Branch | undefined,
    readonly segment: string,
  ) {}
}

/**
 * Names and patterns, as a tree of their segments. `*` stands for one segment, and `**` for any number, none included.
 * A look-up follows all the branches that fit at once, so it never backtracks and never walks the others.
 */
export class PatternSet {
  private readonly root = new Branch(undefined, '');

  constructor(patterns: Iterable<string> = []) {
    for (const pattern of patterns) this.add(pattern);
  }

  add(pattern: string): void {
    this.branchOf(pattern).pattern = pattern;
  }

  delete(pattern: string): void {
    let branch = this.branchOf(pattern);
    branch.pattern = undefined;
    while (branch.parent && branch.pattern === undefined && branch.children.size === 0) {
      branch.parent.children.delete(branch.segment);
      branch = branch.parent;
    }
  }

  /** Those that match `name`. If that is a pattern itself, they match all that it does. */
  matching(name: string): string[] {
    let reached = new Set<Branch>();
    reach(reached, this.root);
    for (const segment of name.split('.')) {
      const next = new Set<Branch>();
      for (const branch of reached) {
        if (branch.segment === '**') reach(next, branch);
        if (segment === '**') continue;
        reach(next, branch.children.get(segment));
        reach(next, branch.children.get('*'));
      }
      reached = next;
    }
    return Array.from(reached, ({ pattern }) => pattern).filter((pattern) => pattern !== undefined);
  }

  matches(name: string): boolean {
    return this.matching(name).length > 0;
  }

  private branchOf(pattern: string): Branch {
    let branch = this.root;
    for (const segment of pattern.split('.')) {
      const parent = branch;
      branch = entryOf(parent.children, segment, () => new Branch(parent, segment));
    }
    return branch;
  }
}

const setsByList = new WeakMap<readonly string[], PatternSet>();

/** For a list that never changes, such as a listener's. */
export function anyMatches(patterns: readonly string[] | undefined, name: string | undefined): boolean {
  if (patterns === undefined || name === undefined) return false;
  return (
    patterns.includes(name) || entryOf(setsByList, patterns, () => new PatternSet(patterns)).matches(name)
  );
}

/** Whether some name matches both. */
export function patternsOverlap(first: string, second: string): boolean {
  const [a, b] = [first.split('.'), second.split('.')];
  // Each pair of positions up to which the two can match the same segments, as one number.
  const width = b.length + 1;
  const reached = new Set([0]);
  for (const pair of reached) {
    const [inA, inB] = [a[Math.floor(pair / width)], b[pair % width]];
    if (inA === undefined && inB === undefined) return true;
    if (inA === '**' || inB === '**') {
      if (inA !== undefined) reached.add(pair + width);
      if (inB !== undefined) reached.add(pair + 1);
    } else if (inA !== undefined && inB !== undefined && (inA === inB || inA === '*' || inB === '*')) {
      reached.add(pair + width + 1);
    }
  }
  return false;
}

// A `**` that follows may stand for nothing, so it is reached too.
function reach(reached: Set<Branch>, first: Branch | undefined): void {
  for (let branch = first; branch; branch = branch.children.get('**')) reached.add(branch);
}
