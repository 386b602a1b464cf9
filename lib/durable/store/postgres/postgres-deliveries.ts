import { entryOf } from '../../../support/maps.js';
import type { Timings } from '../../timings.js';
import type {
  Answer,
  Change,
  Claimed,
  ClaimedRow,
  ClaimRequest,
  Guard,
  KeyOfInstance,
  Request,
} from '../driver/changes.js';
import type { DeliveryRow, Read, RowWithData, StoreTime } from '../driver/delivery-row.js';
import type {
  ActiveRow,
  Adopted,
  ClaimOfListener,
  Deliveries,
  Due,
  DueRequest,
  Findings,
  KeyState,
  Polled,
} from '../driver/driver.js';
import { readVerdicts, type Refusals, writeChanges } from './change-messages.js';
import { Cursor, type Progress, type Search } from './cursor.js';
import { wholeData } from './delivery-sql.js';
import { StepBatcher } from './step-batcher.js';
import type { StoreSql } from './store-sql.js';

/** The claims of the embedded store end with its one process, however long that stands still. */
const EMBEDDED_LEASE_SECONDS = 365 * 86_400;

/** A `ClaimedRow` as it is sent: without the fields that are false or 0, and with a shared body apart. */
type ClaimedText = Pick<ClaimedRow, 'id' | 'attempts' | 'retries' | 'timeoutSeconds' | 'data'> &
  Partial<ClaimedRow> & { readonly body?: string };

/** What `durable_step_apply` gives, unless the guard was outdated. */
interface Applied {
  readonly unfinished: readonly string[];
  readonly changed?: Refusals;
  readonly claimed?: Omit<Claimed, 'rows'> &
    Progress & { readonly rows: readonly ClaimedText[]; readonly hasIncoming: boolean };
}

/** A worker's steps, each a function of schema/functions/. */
export class PostgresDeliveries implements Deliveries {
  private readonly steps: StepBatcher;
  private readonly cursors = new Map<string, Cursor>();

  constructor(
    private readonly sql: StoreSql,
    private readonly timings: Timings,
    private readonly isEmbedded: boolean,
  ) {
    this.steps = new StepBatcher(sql);
  }

  async prepare(): Promise<void> {
    const { sql } = this;
    if (!this.isEmbedded) return sql.run(`SELECT ${sql.schema}.durable_mend_sequence()`);
    // Whoever was here had the folder's lock, so there is no need to wait for a heartbeat.
    await sql.change(`UPDATE ${sql.schema}.durable_claim SET expires_at = '-infinity'`);
  }

  async apply(request: Request): Promise<Answer> {
    const {
      listener,
      isExclusive,
      guard,
      finished = [],
      changes = [],
      keys = [],
      endedClaims = [],
      claim,
    } = request;
    const rewind = (): void => this.cursors.get(listener)?.rewind(earliestWaitingIn(changes));
    if (changes.length > 0) rewind();
    const search = claim && this.cursorOf(listener).begin(claim);
    const step = {
      step: 'durable_step_apply' as const,
      listener,
      isExclusive,
      guard,
      finished: finished.map((each) => ({ ...each, ids: arrayText(each.ids) })),
      changes: changes.length > 0 ? writeChanges(this.sql.schema, changes) : undefined,
      keys,
      endedClaims,
      claim: claim && {
        ...claim,
        ...searchOf(claim, search!),
        leaseSeconds: this.leaseOf(claim.leaseSeconds),
      },
    };
    const applied = await this.steps
      .call<Applied | null>(step, !request.mayBeLost)
      .catch((error: unknown) => {
        this.cursors.get(listener)?.rewind(-Infinity);
        throw error;
      });
    if (!applied) return { isOutdated: true, unfinished: [], verdicts: [] };
    const { unfinished, changed, claimed } = applied;
    const taken = claimed && this.readClaimed(claim!, search!, claimed);
    // Again, since a claim beside this request may have passed its rows meanwhile.
    if (changes.length > 0) rewind();
    return {
      isOutdated: false,
      unfinished,
      verdicts: readVerdicts(changes, changed),
      claimed: taken,
      hasIncoming: claimed?.hasIncoming,
    };
  }

  readGuard<Value>(name: string): Promise<Guard<Value> & { readonly now: StoreTime }> {
    return this.steps.call({ step: 'durable_step_guard', name });
  }

  async dropGuard(name: string): Promise<void> {
    await this.sql.change(`DELETE FROM ${this.sql.schema}.durable_guard WHERE name = $1->>0`, [name]);
  }

  readRows(listener: string, ids: readonly string[]): Promise<Read<DeliveryRow>> {
    return this.steps.call({ step: 'durable_step_rows', listener, ids: arrayText(ids) });
  }

  async readWithData(listener: string, ids: readonly string[], bytes: number): Promise<Read<RowWithData>> {
    const step = { step: 'durable_step_data' as const, listener, ids: arrayText(ids), bytes };
    const { now, rows } = await this.steps.call<Read<RowWithData & { body: string | null }>>(step);
    return { now, rows: rows.map(({ body, ...row }) => ({ ...row, data: wholeData(row.data, body) })) };
  }

  readIncoming(listener: string, limit: number, keys: readonly string[]): Promise<Read<DeliveryRow>> {
    // An object, since jsonb finds a key by halving and an item by a pass.
    const exceptKeys = Object.fromEntries(keys.map((key) => [key, 0]));
    return this.steps.call({ step: 'durable_step_incoming', listener, limit, exceptKeys });
  }

  readHeld(hold: string, limit: number): Promise<Read<DeliveryRow>> {
    return this.steps.call({ step: 'durable_step_held', hold, limit });
  }

  readKeys(listener: string, keys: readonly KeyOfInstance[], rowsEach: number): Promise<KeyState[]> {
    return this.steps.call({ step: 'durable_step_keys', listener, keys, rowsEach });
  }

  readActive(claims: readonly ClaimOfListener[]): Promise<ActiveRow[]> {
    return this.steps.call({ step: 'durable_step_active', claims });
  }

  async readDue(request: DueRequest): Promise<Due> {
    const cursor = this.cursorOf(request.listener);
    const search = cursor.begin(request);
    const due = await this.steps.call<Due & Progress>({
      step: 'durable_step_due',
      ...request,
      ...searchOf(request, search),
    });
    if (due.shares.length === 0 && !due.isPaused && !request.groups) search.ended(due, false);
    else if (due.hasEndedDelays) cursor.dropEntry();
    return due;
  }

  /** It reads from the heads of the indexes. Where that costs too much it leaves the look to a claim, which has a cursor. */
  async poll(listeners: readonly Polled[], soonSeconds: number): Promise<Findings[]> {
    const polled = listeners.map((each) => ({ ...each, cost: this.cursorOf(each.listener).headCost }));
    const stale = polled.filter(({ cost }) => cost.isStale);
    const asked = (some: typeof polled): object[] =>
      some.map(({ listener, instance, cost }) => ({ listener, instance, isCostly: cost.isHigh }));
    const floors = polled.flatMap(({ listener, cost }) =>
      cost.isHigh ? { listener, isFromHead: cost.isStale } : [],
    );
    if (floors.length > 0) await this.sql.call('durable_raise_floors', floors);
    const [findings, costs] = await Promise.all([
      this.steps.call<Findings[]>({ step: 'durable_step_poll', listeners: asked(polled), soonSeconds }),
      stale.length > 0
        ? this.steps.call<number[]>({ step: 'durable_step_head_costs', listeners: asked(stale) })
        : [],
    ]);
    costs.forEach((blocks, index) => stale[index]!.cost.measured(blocks));
    return findings;
  }

  // Not as a step, so that no other step holds it up.
  renew(claims: readonly ClaimOfListener[], leaseSeconds: number): ReturnType<Deliveries['renew']> {
    return this.sql.call('durable_renew_claims', { claims, leaseSeconds: this.leaseOf(leaseSeconds) });
  }

  async adopt(
    listeners: readonly string[],
    leaseSeconds: number,
    othersAfterSeconds: number,
  ): Promise<Adopted[]> {
    const adopted = await this.sql.call<
      { claim: ClaimOfListener; aheadIds: string[]; rows: ClaimedText[] }[]
    >('durable_adopt_claims', { listeners, leaseSeconds: this.leaseOf(leaseSeconds), othersAfterSeconds });
    return adopted.map(({ claim, aheadIds, rows }) => ({
      claim,
      rows: rows.map((text) => claimedRowOf(text, aheadIds.includes(text.id))),
    }));
  }

  private readClaimed(
    { shares, isAhead }: ClaimRequest,
    search: Search,
    claimed: NonNullable<Applied['claimed']>,
  ): Claimed {
    const { rows, isCutShort, isPaused } = claimed;
    const isPlain = shares.length === 1 && shares[0]!.groupKey === '';
    if (isPlain && !isPaused) search.ended(claimed, isCutShort || rows.length === shares[0]!.count);
    return { ...claimed, rows: rows.map((text) => claimedRowOf(text, isAhead)) };
  }

  private cursorOf(listener: string): Cursor {
    return entryOf(this.cursors, listener, () => new Cursor(this.timings.survey * 1000));
  }

  private leaseOf(seconds: number): number {
    return this.isEmbedded ? EMBEDDED_LEASE_SECONDS : seconds;
  }
}

function arrayText(ids: readonly string[]): string {
  return `{${ids.join()}}`;
}

function searchOf({ skippedIds }: Pick<ClaimRequest, 'skippedIds'>, { start }: Search): object {
  return { start, skippedIds: arrayText(skippedIds) };
}

function claimedRowOf(text: ClaimedText, isAhead: boolean): ClaimedRow {
  const { id, attempts, retries, timeoutSeconds, crashesInARow = 0, data, body } = text;
  const { hasKey = false, isSubmitted = false, isSuspect = false } = text;
  return {
    id,
    attempts,
    retries,
    timeoutSeconds,
    crashesInARow,
    hasKey,
    isSubmitted,
    isSuspect,
    isAhead,
    data: wholeData(data, body),
  };
}

/** The earliest time at which these changes may put a delivery among the waiting. */
function earliestWaitingIn(changes: readonly Change[]): StoreTime {
  let earliest = Infinity;
  for (const { rows } of changes) {
    for (const values of rows.flatMap(({ set, copies = [] }) => (set ? [set, ...copies] : copies)))
      if (values.state === 'waiting' || values.priority !== undefined)
        earliest = Math.min(earliest, values.dueAt ?? -Infinity);
  }
  return earliest;
}
