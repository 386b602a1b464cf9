import type { Answer } from '../driver/changes.js';
import type { ActiveRow, ClaimOfListener } from '../driver/driver.js';
import { limitsGuard, type StoreContext } from '../store-context.js';
import { Allowance, type Usage, type UsageRead } from './allowance.js';
import { type Claimer, type Claiming, placesOf } from './claimer.js';
import type { Demand } from './exchange.js';

const NOTHING_SENT: Answer = { isOutdated: false, unfinished: [], verdicts: [] };

/** Claims for a listener that has limits. It reads what counts towards them, and claims only if nobody else has since. */
export class Limiter {
  /** The claims that counted when this instance last looked. */
  private counted: readonly ClaimOfListener[] = [];
  /** Set while only the end of one of so many attempts can make room. */
  private activeAtLimit: number | undefined;
  /** The groups whose latest starts are still dated as late as they might be. */
  private readonly unbegunGroups = new Set<string>();

  constructor(
    private readonly context: StoreContext,
    private readonly listener: string,
    private readonly claimer: Claimer,
  ) {}

  /** Only the end of an attempt can make room, and none had ended at the last look. */
  get isAtLimit(): boolean {
    return this.activeAtLimit !== undefined;
  }

  async checkLimit(): Promise<void> {
    if (!this.isAtLimit) return;
    const active = await this.readActive(this.counted);
    if (active.length !== this.activeAtLimit) this.activeAtLimit = undefined;
  }

  async claim(demand: Demand): Promise<Claiming> {
    const { listener, context, claimer } = this;
    const wanted = placesOf(demand);
    const [usage, dueWithoutGroups] = await Promise.all([
      this.readUsage(limitsGuard(listener, demand.listener.queue?.name)),
      wanted > 0 && !demand.hasGroups ? claimer.readDue(demand, wanted) : undefined,
    ]);
    const allowance = new Allowance(context, listener, demand, usage);
    const begunGroups = demand.hasBegunAll ? [...this.unbegunGroups] : [];
    await allowance.readGroups(begunGroups);
    const places = Math.min(wanted, allowance.count);
    const due =
      demand.hasGroups && places > 0
        ? await claimer.readDue(demand, places, allowance.narrow)
        : dueWithoutGroups;
    const plan = claimer.planFor(due, places);

    const use = allowance.use(plan.id, plan.shares);
    let answer = NOTHING_SENT;
    const claiming = await claimer.take(demand, plan, async (claim) => {
      if (use)
        answer = await context.driver.deliveries.apply({ listener, isExclusive: false, ...use, claim });
      return answer;
    });
    if (answer.isOutdated) return { claimed: [], againInSeconds: 0 };

    if (use) this.counted = use.guard.value!.claims;
    for (const groupKey of begunGroups) this.unbegunGroups.delete(groupKey);
    if (demand.listener.groupLimits.rateLimit)
      for (const { groupKey } of plan.shares) this.unbegunGroups.add(groupKey);
    return this.withRest(claiming, allowance, wanted, usage.active.length);
  }

  private withRest(claiming: Claiming, allowance: Allowance, wanted: number, active: number): Claiming {
    const { length } = claiming.claimed;
    const { count, rest, groupRestSeconds } = allowance;
    const isAtLimit = length === count && length < wanted;
    this.activeAtLimit = isAtLimit && length === 0 && rest?.seconds === undefined ? active : undefined;
    if (isAtLimit) return { ...claiming, rest, againInSeconds: undefined };
    const seconds = Math.min(claiming.againInSeconds ?? Infinity, groupRestSeconds);
    return { ...claiming, againInSeconds: seconds === Infinity ? undefined : seconds };
  }

  // The claims are mostly those that it knows of, so it asks for both at once.
  private async readUsage(name: string): Promise<UsageRead> {
    const known = new Set(this.counted.map(({ id }) => id));
    const [{ now, ...guard }, ofKnown] = await Promise.all([
      this.context.driver.deliveries.readGuard<Usage>(name),
      this.readActive(this.counted),
    ]);
    this.counted = guard.value?.claims ?? [];
    const ofOthers = await this.readActive(this.counted.filter(({ id }) => !known.has(id)));
    return { guard, active: [...ofKnown, ...ofOthers], now: now / 1000 };
  }

  private async readActive(claims: readonly ClaimOfListener[]): Promise<ActiveRow[]> {
    return claims.length > 0 ? this.context.driver.deliveries.readActive(claims) : [];
  }
}
