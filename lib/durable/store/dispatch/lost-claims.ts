import { givenBack } from '../rules/outcomes.js';
import type { StoreContext } from '../store-context.js';

/** The claims of one listener whose requests ended in an error. Each may still have been made, and nobody then has it. */
export class LostClaims {
  private claims: { readonly id: string; readonly askedAt: number }[] = [];

  constructor(
    private readonly context: StoreContext,
    private readonly listener: string,
  ) {}

  add(id: string, askedAt: number): void {
    this.claims.push({ id, askedAt });
  }

  /** Their deliveries go back at no cost in attempts. */
  async putBack(): Promise<void> {
    const { listener, context } = this;
    const { deliveries } = context.driver;
    // Until then, a request that we gave up on may still be running. After it, the claim is taken over.
    const oldest = performance.now() - context.timings.claimLease * 1000;
    this.claims = this.claims.filter(({ askedAt }) => askedAt > oldest);
    if (this.claims.length === 0) return;
    const active = await deliveries.readActive(this.claims.map(({ id }) => ({ listener, id })));
    if (active.length === 0) return;
    const endedClaims = [...new Set(active.map(({ claim }) => claim))];
    const ids = active.map(({ id }) => id);
    const { rows, now } = await deliveries.readRows(listener, ids);
    const changes = rows
      .filter(({ claim }) => claim !== null && endedClaims.includes(claim))
      .map((row) => givenBack(row, { delaySeconds: 0 }, now));
    await deliveries.apply({ listener, isExclusive: true, changes, endedClaims });
  }
}
