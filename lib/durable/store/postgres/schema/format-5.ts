import { grantNewTablesSql } from './grant-new-tables.js';

// What stored format 5 adds. Once released, this SQL never changes: a later format adds a step of its own.

export const FORMAT_5_TABLES = ['durable_key_floor', 'durable_claim_floor'];

/** A condition on the catalog, which holds also when the tables have been emptied. */
export function hasFormat5(schema: string): string {
  return `to_regclass('${schema}.durable_key_floor') IS NOT NULL`;
}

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

INSERT INTO ${schema}.durable_version VALUES (5) ON CONFLICT DO NOTHING;

${grantNewTablesSql(schema, FORMAT_5_TABLES)}

-- These come back with other arguments or results. Only other functions call them.
DROP FUNCTION IF EXISTS ${schema}.durable_admit, ${schema}.durable_place_for_each, ${schema}.durable_replace_earlier;
`;
}
