import { FAILED, PARKED, READY } from '../../job-sql.js';

/** The outbox, the instances and their records. docs/stored-format.md describes them. */
export function step2(schema: string): string {
  return `
CREATE TABLE ${schema}.durable_outbox (
  listener text COLLATE "C" NOT NULL,
  published_at timestamptz NOT NULL DEFAULT clock_timestamp(),
  id uuid NOT NULL,
  data jsonb NOT NULL,
  plan jsonb,
  idempotency_hash text,
  PRIMARY KEY (listener, published_at, id)
);

CREATE TABLE ${schema}.durable_subscription (
  fingerprint text PRIMARY KEY,
  listener text NOT NULL,
  every_instance boolean NOT NULL,
  definition text NOT NULL
);

CREATE TABLE ${schema}.durable_instance (
  id uuid PRIMARY KEY,
  started_at timestamptz NOT NULL DEFAULT now(),
  seen_at timestamptz NOT NULL DEFAULT now(),
  gone boolean NOT NULL DEFAULT false,
  fingerprints text[] NOT NULL,
  listeners text[] NOT NULL,
  broadcasts text[] NOT NULL,
  classes jsonb NOT NULL
);

CREATE TABLE ${schema}.durable_idempotency (
  listener text NOT NULL,
  hash text NOT NULL,
  expires_at timestamptz NOT NULL,
  PRIMARY KEY (listener, hash)
);
CREATE INDEX durable_idempotency_expiry ON ${schema}.durable_idempotency (expires_at);

CREATE TABLE ${schema}.durable_handled (
  id uuid PRIMARY KEY,
  listener text,
  job_is_gone boolean NOT NULL DEFAULT false,
  check_at timestamptz NOT NULL DEFAULT now() + interval '1 hour'
);
CREATE INDEX durable_handled_check ON ${schema}.durable_handled (check_at);

CREATE INDEX durable_ready ON ${schema}.job_common (name, start_after, id) WHERE ${READY};
CREATE INDEX durable_parked ON ${schema}.job_common (name, singleton_key) WHERE ${PARKED};
CREATE INDEX durable_failed ON ${schema}.job_common (name, id) WHERE ${FAILED};
`;
}
