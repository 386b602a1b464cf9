// Events are matched by class, and each copy of this package has classes of its own. So the copies in one process
// sign a common list. An error stands for each, since only a stack tells where code is in both builds and in a bundle.

const COPIES = Symbol.for('nestjs-context-events:copies');
const ROOT_MODULE = Symbol.for('nestjs-context-events:root-module');

interface Copy extends Error {
  /** Its `EventsModule`, once somebody has called `forRoot` on that. */
  [ROOT_MODULE]?: object;
}

const thisCopy: Copy = new Error();

function loadedCopies(): Set<Copy> {
  const shared = globalThis as { [COPIES]?: Set<Copy> };
  shared[COPIES] ??= new Set();
  return shared[COPIES];
}

/** Called by each file whose classes or lists must exist once, because a bundler may drop any other. */
export function noteThisCopy(): void {
  loadedCopies().add(thisCopy);
}

export function noteRootModule(type: object): void {
  thisCopy[ROOT_MODULE] = type;
}

/** Throws for another copy, unless that serves an app of its own. A copy that was merely loaded anew has the same place. */
export function refuseOtherCopies(isInThisApp: (module: object) => boolean = () => false): void {
  const servesAnotherApp = ({ [ROOT_MODULE]: root }: Copy): boolean =>
    root !== undefined && !isInThisApp(root);
  const rivals = [...loadedCopies()].filter((copy) => copy !== thisCopy && !servesAnotherApp(copy));
  const [own, ...others] = new Set([thisCopy, ...rivals].map(placeOf));
  if (others.length === 0) return;
  throw new Error(
    `nestjs-context-events is loaded ${others.length + 1} times: from ${own}, and from ${others.join(' and ')}. ` +
      'Each copy has classes of its own, so events would go unheard. Keep one copy: make the package a peer ' +
      'dependency of your libraries and run "pnpm dedupe" or "npm dedupe". In a bundle, resolve it with the ' +
      'condition "module-sync".',
  );
}

/** The package's folder, or else the file, line and column in a bundle. */
function placeOf({ stack }: Error): string {
  const frame = /^\s+at (?:.*? \()?(?:file:\/\/)?(.*?)\)?$/m.exec(stack ?? '')?.[1] ?? 'an unknown place';
  return frame.replace(/[\\/]support[\\/]package-copies\.[jt]s:\d+:\d+$/, '');
}
