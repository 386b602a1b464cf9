import { groupBy } from '../../../support/group-by.js';
import { entryOf } from '../../../support/maps.js';
import type { Timings } from '../../timings.js';
import {
  type ActivityCount,
  type Appetite,
  type Claim,
  type ClaimedDelivery,
  type Demand,
  type Dispatch,
  emptyResult,
  type ExchangeResult,
  type Outcome,
} from '../dispatch.js';
import { escapeListenerId, unescapeListenerId } from '../listener-id.js';
import { risingId } from '../rising-id.js';
import { sqlStateOf } from './connection/database.js';
import { type Answer, type DeliveryRow, writeOutcomes } from './exchange-messages.js';
import { ListenerLine, type Part } from './listener-line.js';
import { poll } from './poll.js';
import type { StoreSql } from './store-sql.js';

const ADMITTED_AT_ONCE = 1000;
/** The claims of the embedded store end with its one process, however long that stands still. */
const EMBEDDED_LEASE_SECONDS = 365 * 86_400;
const NOT_IN_ENCODING = '22P05';

/** Takes deliveries and records their outcomes through the functions of schema/functions/exchange.ts. */
export class PostgresDispatch implements Dispatch {
  private readonly lines = new Map<string, ListenerLine>();
  /** Those of the exchanges that ended in an error. Each may still have been made, and nobody then has it. */
  private lostClaims: Claim[] = [];
  private readonly leaseSeconds: number;

  constructor(
    private readonly sql: StoreSql,
    private readonly instanceId: string,
    private readonly timings: Timings,
    isEmbedded: boolean,
  ) {
    this.leaseSeconds = isEmbedded ? EMBEDDED_LEASE_SECONDS : timings.claimLease;
  }

  async exchange(
    outcomes: readonly Outcome[],
    demands: readonly Demand[],
    takesSuspect: boolean,
  ): Promise<ExchangeResult> {
    const parts = this.partsOf(outcomes, demands);
    // An id that rises keeps the deleted claims of a listener on few pages.
    const [id, keptAt] = [risingId(), performance.now()];
    const claimOf = ({ listenerId }: { listenerId: string }): Claim => ({ listenerId, id, keptAt });
    const send = (inAscii: boolean): Promise<Answer[]> =>
      this.sql.call('durable_work', {
        instance: this.instanceId,
        claim: id,
        leaseSeconds: this.leaseSeconds,
        beginsWithin: this.timings.trustClaim,
        takesSuspect,
        requests: parts.map((part) => ({ ...part.request, ...writeOutcomes(part.outcomes, inAscii) })),
      });
    let answers: Answer[];
    try {
      answers = await send(false).catch((error: unknown) => {
        if (sqlStateOf(error) !== NOT_IN_ENCODING) throw error;
        return send(true);
      });
    } catch (error) {
      this.lostClaims.push(...demands.map(claimOf));
      this.forgetFloors();
      throw error;
    }
    const result = emptyResult();
    parts.forEach((part, index) => {
      const answer = answers[index]!;
      if ('error' in answer) part.line.failed(part, answer.error, result);
      else part.line.served(part, answer, claimOf(part.line), result);
    });
    return result;
  }

  async renew(claims: readonly Claim[]): Promise<{ kept: Claim[]; lost: Claim[] }> {
    const answers = await this.sql.call<string[]>('durable_renew', {
      leaseSeconds: this.leaseSeconds,
      claims: claims.map(asStored),
    });
    return {
      kept: claims.filter((_, index) => answers[index] === 'kept'),
      lost: claims.filter((_, index) => answers[index] === 'lost'),
    };
  }

  async due(appetites: readonly Appetite[]): Promise<string[]> {
    await this.putBackLostClaims();
    const polled = appetites.map((appetite) => ({
      ...appetite,
      line: this.lineOf(appetite.listenerId),
      instance: appetite.everyInstance ? this.instanceId : undefined,
    }));
    return poll(this.sql, polled, this.timings.poll).catch((error: unknown) => {
      this.forgetFloors();
      throw error;
    });
  }

  async takeOver(listenerIds: readonly string[]): Promise<ClaimedDelivery[]> {
    const keptAt = performance.now();
    const adopted = await this.sql.call<{ listener: string; claim: string; rows: DeliveryRow[] }[]>(
      'durable_adopt',
      {
        listeners: listenerIds.map(escapeListenerId),
        leaseSeconds: this.leaseSeconds,
        othersAfterSeconds: 2 * this.timings.supervision,
      },
    );
    return adopted.flatMap(({ listener, claim: id, rows }) => {
      const listenerId = unescapeListenerId(listener);
      return this.lineOf(listenerId).take(rows, { listenerId, id, keptAt });
    });
  }

  // In the order of the key, so that two instances cannot deadlock.
  async addActivity(counts: readonly ActivityCount[]): Promise<void> {
    await this.sql.change(
      `INSERT INTO ${this.sql.schema}.durable_activity AS a (minute, listener, delivered, errors, total_ms)
       SELECT * FROM jsonb_to_recordset($1) AS given(minute timestamptz, listener text, delivered int, errors int, "totalMs" float8)
       ORDER BY minute, listener ON CONFLICT (minute, listener) DO UPDATE SET delivered = a.delivered + excluded.delivered,
         errors = a.errors + excluded.errors, total_ms = a.total_ms + excluded.total_ms`,
      counts.map(({ listenerId, ...count }) => ({ listener: escapeListenerId(listenerId), ...count })),
    );
  }

  private lineOf(listenerId: string): ListenerLine {
    return entryOf(this.lines, listenerId, () => new ListenerLine(listenerId, this.timings));
  }

  // After a failover, the new server may hand out positions again.
  private forgetFloors(): void {
    for (const { floor } of this.lines.values()) floor.forget();
  }

  private partsOf(outcomes: readonly Outcome[], demands: readonly Demand[]): Part[] {
    const outcomesById = groupBy(outcomes, ({ delivery }) => delivery.listenerId);
    const demandsById = new Map(demands.map((demand) => [demand.listenerId, demand]));
    const admissionLimit = Math.ceil(ADMITTED_AT_ONCE / Math.sqrt(Math.max(1, demands.length)));
    const parts = Array.from(new Set([...outcomesById.keys(), ...demandsById.keys()]), (id) =>
      this.lineOf(id).write(outcomesById.get(id) ?? [], demandsById.get(id), admissionLimit),
    );
    // Every instance takes the listeners' locks in this order.
    return parts.sort((a, b) => (a.line.listener < b.line.listener ? -1 : 1));
  }

  private async putBackLostClaims(): Promise<void> {
    // Until then, an exchange that we gave up on may still be running. After it, the claim is taken over.
    const oldest = performance.now() - this.timings.claimLease * 1000;
    this.lostClaims = this.lostClaims.filter(({ keptAt }) => keptAt > oldest);
    if (this.lostClaims.length > 0) await this.sql.call('durable_put_back', this.lostClaims.map(asStored));
  }
}

function asStored({ listenerId, id }: Claim): object {
  return { listener: escapeListenerId(listenerId), id };
}
