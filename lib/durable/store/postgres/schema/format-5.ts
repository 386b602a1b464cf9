import { grantNewTablesSql } from './grants.js';

// What stored format 5 adds. Once released, this SQL never changes: a later format adds a step of its own.

export const FORMAT_5_TABLES = ['durable_key_floor', 'durable_claim_floor'];

/** PL/pgSQL for a store of format 4. It locks no table that a publisher uses. */
export function format5Sql(schema: string): string {
  return `
CREATE TABLE ${schema}.durable_key_floor (
  position bigint NOT NULL,
  raised_at timestamptz NOT NULL DEFAULT now(),
  listener text COLLATE "C" NOT NULL,
  key text COLLATE "C" NOT NULL,
  instance text COLLATE "C" NOT NULL,
  PRIMARY KEY (listener, key, instance, position)
);

-- These two have one row for a listener. With the time in its key, that is found ahead of its old versions.
CREATE TABLE ${schema}.durable_claim_floor (
  id uuid NOT NULL,
  set_at timestamptz NOT NULL DEFAULT now(),
  listener text COLLATE "C" NOT NULL,
  open_below uuid[] NOT NULL,
  PRIMARY KEY (listener, set_at)
);
ALTER TABLE ${schema}.durable_rate ADD COLUMN set_at timestamptz NOT NULL DEFAULT now(),
  DROP CONSTRAINT durable_rate_pkey, ADD PRIMARY KEY (listener, set_at);

${grantNewTablesSql(schema, FORMAT_5_TABLES)}
`;
}
