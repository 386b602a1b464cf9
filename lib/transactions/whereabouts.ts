import type { TransactionLibrary } from './adapter-port.js';
import type { Transaction } from './transaction.js';

/** A call that is about to begin a transaction. A driver that sees the beginning leaves it here. */
export interface Opening {
  /** Then all the code of the call is in what has begun, and nothing needs to be passed up to its caller. */
  readonly hasCallback: boolean;
  /** The last transaction that had begun before the call. */
  readonly since: number;
  begun: Transaction | undefined;
  /** False while the call's own work runs, whose transactions are not the call's. */
  isWaiting: boolean;
  readonly outer: Opening | undefined;
}

/** What a statement of ours has shown of the connection that a handle stands for. */
export interface Probe {
  isSeen: boolean;
  transaction: Transaction | undefined;
}

/** Where the running code is. It is kept in the async context, and never changed. */
export interface Whereabouts {
  /** The transactions that the code continues from, in the order in which they began. */
  readonly joined: readonly Transaction[];
  /** The transaction of a callback or of `within`. */
  readonly entered: Transaction | undefined;
  /** `entered` was named by its handle, so it holds even where a library's own context says otherwise. */
  readonly isNamed: boolean;
  /** What `within` has named, if we know of no transaction by it. */
  readonly unknownHandle: unknown;
  /** A call of postgres.js on a client that we have not found. Its outcome is null until it ends. */
  readonly unfollowedCall: { readonly outcome?: unknown } | undefined;
  /** The last transaction that had begun when the code came here on purpose. It joins only later ones. */
  readonly since: number;
  readonly outer: Whereabouts | undefined;
  /** Those of the transactions that `within` has put aside, which the libraries themselves still see. */
  readonly librariesAside: readonly TransactionLibrary[];
  readonly opening: Opening | undefined;
  readonly probe: Probe | undefined;
  /** The transaction whose `COMMIT` waits for this code. */
  readonly preparing: Transaction | undefined;
}

export const NOWHERE: Whereabouts = {
  joined: [],
  entered: undefined,
  isNamed: false,
  unknownHandle: undefined,
  unfollowedCall: undefined,
  since: 0,
  outer: undefined,
  librariesAside: [],
  opening: undefined,
  probe: undefined,
  preparing: undefined,
};

export function entering(
  whereabouts: Whereabouts,
  entered: Transaction,
  isNamed: boolean,
  since: number,
): Whereabouts {
  // A loop that starts each transaction from the last would otherwise keep them all alive.
  let outer: Whereabouts | undefined = whereabouts;
  while (outer && outer.entered?.root.hasEnded !== false && !outer.joined.some(isUnfinished))
    outer = outer.outer;
  return {
    ...whereabouts,
    joined: NOWHERE.joined,
    entered,
    isNamed,
    unknownHandle: undefined,
    unfollowedCall: undefined,
    since,
    outer,
  };
}

/** The same object if that changes nothing. */
export function joining(whereabouts: Whereabouts, root: Transaction): Whereabouts {
  if (root.number <= whereabouts.since || root.hasEnded || whereabouts.joined.includes(root))
    return whereabouts;
  if (whereabouts.opening?.hasCallback && whereabouts.opening.begun === root) return whereabouts;
  const joined = whereabouts.joined.filter(isUnfinished);
  joined.push(root);
  if (joined.length > 1) joined.sort((a, b) => a.number - b.number);
  return { ...whereabouts, joined };
}

/** The first that passes `test` of the transactions that the code is in, from the one that counts most. */
export function findIn(
  whereabouts: Whereabouts | undefined,
  test: (transaction: Transaction, isNamed: boolean) => boolean,
): Transaction | undefined {
  for (; whereabouts; whereabouts = whereabouts.outer) {
    const { joined, entered, isNamed, opening } = whereabouts;
    for (let index = joined.length - 1; index >= 0; index--)
      if (test(joined[index]!, false)) return joined[index];
    const called = opening?.hasCallback && opening.isWaiting ? opening.begun : undefined;
    if (called && test(called, false)) return called;
    if (entered && test(entered, isNamed)) return entered;
  }
  return undefined;
}

function isUnfinished(root: Transaction): boolean {
  return !root.hasEnded;
}
