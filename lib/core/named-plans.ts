import { entryOf } from '../support/maps.js';
import type { DeliveryPlan } from './delivery-plan.js';

const MOST_REMEMBERED = 10_000;

/**
 * The plans of one class of named events. Names that match the same patterns share a plan. Since names may be made at
 * run time, only so many are remembered.
 */
export class NamedPlans {
  private readonly byName = new Map<string, DeliveryPlan>();
  private readonly byPatterns = new Map<string, DeliveryPlan>();

  get(name: string): DeliveryPlan | undefined {
    return this.byName.get(name);
  }

  /** `patterns` are all that match the name. */
  add(name: string, patterns: readonly string[], build: () => DeliveryPlan): DeliveryPlan {
    if (this.byName.size >= MOST_REMEMBERED) this.byName.clear();
    if (this.byPatterns.size >= MOST_REMEMBERED) this.byPatterns.clear();
    const plan = entryOf(this.byPatterns, patterns.join('\n'), build);
    this.byName.set(name, plan);
    return plan;
  }
}
