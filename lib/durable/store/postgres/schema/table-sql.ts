import { OUR_JOB } from '../queue-name.js';

export const TABLES = ['outbox', 'subscription', 'instance', 'idempotency', 'handled', 'version'].map(
  (name) => `durable_${name}`,
);

/** A job that may be handed out once its time has come. Behind another of its key, a job is parked at priority -1. */
export const READY = `state < 'active' AND priority = 0 AND ${OUR_JOB}`;
export const PARKED = `state < 'active' AND priority < 0 AND ${OUR_JOB}`;
export const FAILED = `state = 'failed' AND ${OUR_JOB}`;

/** Our tables, and our indexes on pg-boss's. docs/stored-format.md describes them. */
export function tableSql(schema: string): string {
  return `
CREATE TABLE IF NOT EXISTS ${schema}.durable_outbox (
  listener text COLLATE "C" NOT NULL,
  published_at timestamptz NOT NULL DEFAULT clock_timestamp(),
  id uuid NOT NULL,
  data jsonb NOT NULL,
  plan jsonb,
  idempotency_hash text,
  PRIMARY KEY (listener, published_at, id)
);

CREATE TABLE IF NOT EXISTS ${schema}.durable_subscription (
  fingerprint text PRIMARY KEY,
  listener text NOT NULL,
  every_instance boolean NOT NULL,
  definition text NOT NULL
);

CREATE TABLE IF NOT EXISTS ${schema}.durable_instance (
  id uuid PRIMARY KEY,
  started_at timestamptz NOT NULL DEFAULT now(),
  seen_at timestamptz NOT NULL DEFAULT now(),
  gone boolean NOT NULL DEFAULT false,
  fingerprints text[] NOT NULL,
  listeners text[] NOT NULL,
  broadcasts text[] NOT NULL,
  classes jsonb NOT NULL
);

CREATE TABLE IF NOT EXISTS ${schema}.durable_idempotency (
  listener text NOT NULL,
  hash text NOT NULL,
  expires_at timestamptz NOT NULL,
  PRIMARY KEY (listener, hash)
);
CREATE INDEX IF NOT EXISTS durable_idempotency_expiry ON ${schema}.durable_idempotency (expires_at);

CREATE TABLE IF NOT EXISTS ${schema}.durable_handled (
  id uuid PRIMARY KEY,
  listener text,
  job_is_gone boolean NOT NULL DEFAULT false,
  check_at timestamptz NOT NULL DEFAULT now() + interval '1 hour'
);
CREATE INDEX IF NOT EXISTS durable_handled_check ON ${schema}.durable_handled (check_at);

CREATE INDEX IF NOT EXISTS durable_ready ON ${schema}.job_common (name, start_after, id) WHERE ${READY};
CREATE INDEX IF NOT EXISTS durable_parked ON ${schema}.job_common (name, singleton_key) WHERE ${PARKED};
CREATE INDEX IF NOT EXISTS durable_failed ON ${schema}.job_common (name, id) WHERE ${FAILED};

-- A role that could use the jobs before can do so afterwards.
DO $$
DECLARE v record;
BEGIN
  FOR v IN
    SELECT a.privilege_type, CASE a.grantee WHEN 0 THEN 'PUBLIC' ELSE a.grantee::regrole::text END AS role
    FROM pg_class c, aclexplode(coalesce(c.relacl, acldefault('r', c.relowner))) a
    WHERE c.oid = '${schema}.job_common'::regclass AND a.privilege_type IN ('SELECT', 'INSERT', 'UPDATE', 'DELETE')
  LOOP
    EXECUTE format('GRANT %s ON ${TABLES.map((table) => `${schema}.${table}`).join(', ')} TO %s', v.privilege_type, v.role);
  END LOOP;
END $$;
`;
}
