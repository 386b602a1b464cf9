import { groupBy } from '../../../support/group-by.js';
import type { Answer, Change, Finished, Request } from '../driver/changes.js';
import { changeAfter, hasFailedWith } from '../rules/outcomes.js';
import type { StoreContext } from '../store-context.js';
import type { Claim, Failure, Outcome, Recorded, Success } from './exchange.js';

/** A row that has changed between so many reads and their changes counts as locked. */
const MOST_ROUNDS = 5;

interface Decision {
  readonly outcome: Outcome;
  readonly change: Change;
  readonly isSubmitted: boolean;
}

interface Tally {
  readonly unrecorded: Outcome[];
  readonly failedForGood: Failure[];
  hasEndedSubmitted: boolean;
}

/** Records how one listener's attempts have ended. A plain success needs no look at its row. */
export class Recorder {
  /** Those whose last outcomes have been recorded, and that are still stored. */
  private emptyClaims: string[] = [];

  constructor(
    private readonly context: StoreContext,
    private readonly listener: string,
  ) {}

  /** `along` goes in the same transaction. After a rejection the outcomes may be given again. */
  async record(
    outcomes: readonly Outcome[],
    along: Pick<Request, 'claim' | 'mayBeLost'>,
  ): Promise<Recorded & { readonly answer: Answer }> {
    const tally: Tally = { unrecorded: [], failedForGood: [], hasEndedSubmitted: false };
    const plain = outcomes.filter(isPlainSuccess);
    const others = outcomes.filter((outcome) => !isPlainSuccess(outcome));
    const decisions = others.length > 0 ? await this.decide(others, tally) : [];
    const byClaim = groupBy(outcomes, ({ delivery }) => delivery.claim);
    const isEnding = (claim: Claim): boolean =>
      claim.open === byClaim.get(claim)!.length && tally.unrecorded.length === 0;
    const ending = [...byClaim.keys()].filter(isEnding).map(({ id }) => id);
    const endedClaims = [...this.emptyClaims.splice(0), ...ending];
    const answer = await this.context.driver.deliveries.apply({
      listener: this.listener,
      isExclusive: outcomes.some(({ delivery }) => delivery.hasKey),
      finished: finishedOf(plain),
      changes: decisions.map(({ change }) => change),
      endedClaims,
      claim: along.claim,
      mayBeLost: along.mayBeLost && others.length === 0,
    });

    const unfinished = new Set(answer.unfinished);
    const left = [
      ...plain.filter(({ delivery }) => unfinished.has(delivery.id)),
      ...count(decisions, answer, tally),
    ];
    if (left.length > 0) await this.recordAgain(left, tally);
    const isAllDone = left.length === 0 && tally.unrecorded.length === 0;
    this.noteEnds(byClaim, tally.unrecorded, isAllDone ? ending : []);
    return { ...tally, answer };
  }

  // Never rejects, since the request before it may have claimed.
  private async recordAgain(outcomes: readonly Outcome[], tally: Tally): Promise<void> {
    const { listener, context } = this;
    try {
      for (let round = 0; round < MOST_ROUNDS && outcomes.length > 0; round++) {
        const decisions = await this.decide(outcomes, tally);
        if (decisions.length === 0) return;
        const changes = decisions.map(({ change }) => change);
        outcomes = count(
          decisions,
          await context.driver.deliveries.apply({ listener, isExclusive: true, changes }),
          tally,
        );
      }
    } catch {
      // They are given again, and that exchange reports the error if it lasts.
    }
    tally.unrecorded.push(...outcomes);
  }

  private async decide(outcomes: readonly Outcome[], tally: Tally): Promise<Decision[]> {
    const { driver, instanceId, skipsWaits } = this.context;
    const ids = outcomes.map(({ delivery }) => delivery.id);
    const { rows, now } = await driver.deliveries.readRows(this.listener, [...new Set(ids)]);
    const copiesById = groupBy(rows, ({ id }) => id);
    const decisions = new Map<string, Decision>();
    for (const outcome of outcomes) {
      const { id, claim } = outcome.delivery;
      const copies = copiesById.get(id) ?? [];
      const row =
        copies.find((copy) => copy.claim === claim.id) ??
        copies.find(({ instance }) => instance === '' || instance === instanceId);
      if (!row) continue;
      const change = changeAfter(outcome, row, now, skipsWaits);
      // A late success, beside the end of a later attempt. The success goes first.
      const other = decisions.get(id)?.outcome;
      if (change && other) tally.unrecorded.push(outcome.result === 'completed' ? other : outcome);
      if (change && (!other || outcome.result === 'completed'))
        decisions.set(id, { outcome, change, isSubmitted: row.isSubmitted });
      if (!change && outcome.result === 'failed' && hasFailedWith(row, outcome))
        tally.failedForGood.push(outcome);
    }
    return [...decisions.values()];
  }

  private noteEnds(
    byClaim: Map<Claim, Outcome[]>,
    unrecorded: readonly Outcome[],
    deleted: readonly string[],
  ): void {
    for (const { delivery } of unrecorded) delivery.claim.open++;
    for (const [claim, { length }] of byClaim) {
      claim.open -= length;
      if (claim.open === 0 && !deleted.includes(claim.id)) this.emptyClaims.push(claim.id);
    }
  }
}

function isPlainSuccess(outcome: Outcome): outcome is Success {
  return outcome.result === 'completed' && !outcome.delivery.isSubmitted;
}

function finishedOf(successes: readonly Success[]): Finished[] {
  const byClaim = groupBy(successes, ({ delivery }) => delivery.claim);
  return [...byClaim].flatMap(([claim, ofClaim]) =>
    Array.from(
      groupBy(ofClaim, ({ keepSeconds }) => keepSeconds),
      ([keepSeconds, alike]) => ({
        claim: claim.id,
        keepSeconds,
        ids: alike.map(({ delivery }) => delivery.id),
      }),
    ),
  );
}

/** Adds the verdicts to the tally, and gives the outcomes whose rows have to be read again. */
function count(decisions: readonly Decision[], { verdicts }: Answer, tally: Tally): Outcome[] {
  const stale: Outcome[] = [];
  decisions.forEach(({ outcome, change, isSubmitted }, index) => {
    if (verdicts[index] === 'stale') return void stale.push(outcome);
    if (verdicts[index] === 'locked') return void tally.unrecorded.push(outcome);
    tally.hasEndedSubmitted ||= isSubmitted;
    if (outcome.result === 'failed' && change.rows[0]!.set?.state === 'failed')
      tally.failedForGood.push(outcome);
  });
  return stale;
}
