import { grantNewTablesSql } from './grants.js';
import { moveOldStoreSql } from './upgrade/move-old-store.js';
import { dropFunctions } from './upgrade/old-store.js';

// What stored format 6 changes. Once released, this SQL never changes: a later format adds a step of its own.

export const FORMAT_6_TABLES = [
  'hold',
  'question',
  'guard',
  'admission_floor',
  'group_rate',
  'result',
  'progress',
].map((name) => `durable_${name}`);

export const DROPPED_BY_FORMAT_6 = ['durable_rate', 'durable_claim_floor'];

/** Those of every earlier format, but for the three that keep their arguments and their grants. */
const OLD_FUNCTIONS =
  `add_tick admit admit_one adopt adopt_claim allowance apply_placement body_forward cancel claim
  close_tick complete count count_active count_in_hand counts create_queues debounce drop_broadcasts
  drop_copies drop_copies_of drop_queue due exchange fail fill fingerprint floor free_keys give_back
  head_cost holder horizon in_index_order is_first is_repeat keep keep_claim_floor last_of_key
  last_position lock make_jobs mend_positions next_of_key open_claims outbox_forward pick place
  place_for_each poll promote put_back recent_starts recipients record record_starts relay release renew
  replace_earlier run_now serve survey take take_over tally unblock unblock_stalled unpark unpark_stalled
  with_error work`
    .split(/\s+/)
    .map((name) => `durable_${name}`);

const VACUUM_OFTEN = `autovacuum_vacuum_scale_factor = 0.01, autovacuum_vacuum_threshold = 2000,
  autovacuum_vacuum_cost_delay = 1, vacuum_truncate = false`;

/** PL/pgSQL for a store of format 5. Publishers wait while it indexes the deliveries. It rewrites few of them. */
export function format6Sql(schema: string): string {
  return `
-- Before all that takes time, since an open transaction may keep it out.
LOCK TABLE ${schema}.durable_delivery, ${schema}.durable_claim, ${schema}.durable_schedule, ${schema}.durable_idempotency,
  ${schema}.durable_key_floor, ${schema}.durable_claim_floor, ${schema}.durable_rate;
DROP INDEX ${schema}.durable_delivery_waiting;
${moveOldStoreSql(schema)}
${dropFunctions(schema, OLD_FUNCTIONS)};
${newColumnsSql(schema)}
${newTablesSql(schema)}
${mendDeliveriesSql(schema)}
${moveLimitsSql(schema)}
${newIndexesSql(schema)}
${grantNewTablesSql(schema, [...FORMAT_6_TABLES, 'durable_version'])}
`;
}

function newColumnsSql(schema: string): string {
  return `
ALTER TABLE ${schema}.durable_delivery
  ADD COLUMN revision int NOT NULL DEFAULT 0,
  ADD COLUMN is_unique boolean NOT NULL DEFAULT false,
  ADD COLUMN is_submitted boolean NOT NULL DEFAULT false,
  ADD COLUMN is_ahead boolean NOT NULL DEFAULT false,
  ADD COLUMN is_suspect boolean NOT NULL DEFAULT false,
  ADD COLUMN group_key text COLLATE "C" NOT NULL DEFAULT '',
  ADD COLUMN ending text,
  ADD COLUMN hold uuid;

ALTER TABLE ${schema}.durable_schedule
  ADD COLUMN key text COLLATE "C" NOT NULL DEFAULT '',
  ADD COLUMN name text,
  ADD COLUMN set_rule text,
  ADD COLUMN begun uuid,
  ADD COLUMN check_at timestamptz NOT NULL DEFAULT now(),
  ALTER delivery DROP NOT NULL,
  DROP CONSTRAINT durable_schedule_pkey, ADD PRIMARY KEY (listener, key);
CREATE INDEX durable_schedule_check ON ${schema}.durable_schedule (listener, check_at);
CREATE INDEX durable_schedule_delivery ON ${schema}.durable_schedule (delivery);

ALTER TABLE ${schema}.durable_idempotency ADD COLUMN delivery uuid;
`;
}

// None has a column that a claim sets.
function newIndexesSql(schema: string): string {
  return `
CREATE INDEX durable_delivery_waiting ON ${schema}.durable_delivery (listener, instance, group_key, priority, due_at, position)
  WHERE state = 'waiting';
CREATE INDEX durable_delivery_suspect ON ${schema}.durable_delivery (listener, due_at) WHERE is_suspect;
CREATE INDEX durable_delivery_held ON ${schema}.durable_delivery (hold, position) WHERE hold IS NOT NULL;
CREATE INDEX durable_delivery_postponed ON ${schema}.durable_delivery (listener) WHERE is_postponed;
`;
}

function newTablesSql(schema: string): string {
  return `
-- A transaction on another database, whose deliveries wait for its outcome.
CREATE TABLE ${schema}.durable_hold (
  id uuid PRIMARY KEY,
  expires_at timestamptz NOT NULL,
  outcome text
) WITH (${VACUUM_OFTEN});

-- The deliveries that an operator was asked about, in parts. A confirmed action takes no others.
CREATE TABLE ${schema}.durable_question (
  id uuid NOT NULL,
  expires_at timestamptz NOT NULL,
  part int NOT NULL,
  deliveries text NOT NULL,
  PRIMARY KEY (id, part)
);

-- These two have one row for a name or a listener. The rest of its key puts that ahead of its old versions.
CREATE TABLE ${schema}.durable_guard (
  version bigint NOT NULL,
  name text COLLATE "C" NOT NULL,
  value jsonb,
  PRIMARY KEY (name, version)
) WITH (${VACUUM_OFTEN});

CREATE TABLE ${schema}.durable_admission_floor (
  set_at timestamptz NOT NULL DEFAULT clock_timestamp(),
  position bigint,
  server_started_at timestamptz,
  listener text COLLATE "C" NOT NULL,
  unless_ended jsonb,
  PRIMARY KEY (listener, set_at)
) WITH (${VACUUM_OFTEN});

CREATE TABLE ${schema}.durable_group_rate (
  expires_at timestamptz NOT NULL,
  listener text COLLATE "C" NOT NULL,
  group_key text COLLATE "C" NOT NULL,
  starts jsonb NOT NULL,
  PRIMARY KEY (listener, group_key)
) WITH (${VACUUM_OFTEN});
CREATE INDEX durable_group_rate_expiry ON ${schema}.durable_group_rate (expires_at);

-- How a submitted delivery has ended.
CREATE TABLE ${schema}.durable_result (
  id uuid PRIMARY KEY,
  expires_at timestamptz NOT NULL,
  stands_for uuid,
  listener text COLLATE "C" NOT NULL,
  state text NOT NULL,
  value text
) WITH (${VACUUM_OFTEN});
CREATE INDEX durable_result_expiry ON ${schema}.durable_result (expires_at);

CREATE TABLE ${schema}.durable_progress (
  id uuid PRIMARY KEY,
  expires_at timestamptz NOT NULL,
  listener text COLLATE "C" NOT NULL,
  value text NOT NULL
) WITH (${VACUUM_OFTEN});
CREATE INDEX durable_progress_expiry ON ${schema}.durable_progress (expires_at);
`;
}

function mendDeliveriesSql(schema: string): string {
  const table = `${schema}.durable_delivery`;
  const firstBlocked = (column: string): string => `(SELECT ${column} FROM ${table} b
    WHERE b.listener = d.listener AND b.key = d.key AND b.instance = d.instance AND b.key IS NOT NULL AND b.state = 'blocked'
    ORDER BY b.position, b.id LIMIT 1)`;
  return `
-- A tick that has not begun takes the settings of the instance that claims it.
UPDATE ${table} d SET retries = NULL, retry_delay_seconds = NULL, timeout_seconds = NULL
FROM ${schema}.durable_schedule s WHERE d.listener = s.listener AND d.id = s.delivery AND s.is_open AND d.attempts = 0;

UPDATE ${table} SET is_suspect = true
WHERE crashes_in_a_row > 1 OR crashes_in_a_row = 1 AND attempts - (claim IS NOT NULL)::int >= retries;

UPDATE ${table} SET debounce_until = '9999-01-01 00:00:00+00' WHERE debounce_until = 'infinity';

UPDATE ${table} d SET ending = 'replaced'
WHERE claim IS NOT NULL AND debounce_until IS NOT NULL AND ${firstBlocked('b.debounce_until')} IS NOT NULL;

-- The delivery whose turn it is must be the first of its key. It could tie with the next, or follow a late commit.
UPDATE ${table} d SET position = ${firstBlocked('b.position')} - 1
WHERE key IS NOT NULL AND state NOT IN ('incoming', 'blocked') AND position >= ${firstBlocked('b.position')};
DELETE FROM ${schema}.durable_key_floor;
`;
}

function moveLimitsSql(schema: string): string {
  return `
INSERT INTO ${schema}.durable_guard (name, version, value)
SELECT 'limits ' || listener, 1, jsonb_build_object('claims', coalesce(claims, '[]'),
  'starts', CASE WHEN starts IS NULL THEN '{}' ELSE jsonb_build_object(listener, starts) END)
FROM (
  SELECT listener, jsonb_agg(jsonb_build_object('listener', listener, 'id', id)) AS claims
  FROM ${schema}.durable_claim GROUP BY listener
) open FULL JOIN (
  SELECT DISTINCT ON (1) listener COLLATE "C" AS listener, starts FROM ${schema}.durable_rate ORDER BY 1, set_at DESC
) rates USING (listener);
DROP TABLE ${DROPPED_BY_FORMAT_6.map((table) => `${schema}.${table}`).join(', ')};
`;
}
