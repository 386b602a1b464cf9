import { grantNewTablesSql } from './grant-new-tables.js';

// What stored format 6 adds. Once released, this SQL never changes: a later format adds a step of its own.

export const FORMAT_6_TABLES = ['durable_hold', 'durable_question'];

/** A condition on the catalog, which holds also when the tables have been emptied. */
export function hasFormat6(schema: string): string {
  return `to_regclass('${schema}.durable_hold') IS NOT NULL`;
}

/** PL/pgSQL for a store of format 5. It locks the deliveries, and rewrites none but the next ticks. */
export function format6Sql(schema: string): string {
  return `
-- With has_succeeded, an earlier attempt has succeeded while a later one is in hand. The key is kept until that one ends.
ALTER TABLE ${schema}.durable_delivery ADD COLUMN hold uuid, ADD COLUMN has_succeeded boolean NOT NULL DEFAULT false;
CREATE INDEX durable_delivery_held ON ${schema}.durable_delivery (hold, position) WHERE hold IS NOT NULL;
CREATE INDEX durable_delivery_postponed ON ${schema}.durable_delivery (listener) WHERE is_postponed;

-- A transaction on another database, whose deliveries wait for its outcome.
CREATE TABLE ${schema}.durable_hold (
  id uuid PRIMARY KEY,
  expires_at timestamptz NOT NULL,
  outcome text
);

-- The deliveries that an operator was asked about, in parts. A confirmed action takes no others.
CREATE TABLE ${schema}.durable_question (
  id uuid NOT NULL,
  expires_at timestamptz NOT NULL,
  part int NOT NULL,
  deliveries text NOT NULL,
  PRIMARY KEY (id, part)
);

-- A tick that has not begun takes the settings of the instance that claims it.
UPDATE ${schema}.durable_delivery d SET retries = NULL, retry_delay_seconds = NULL, timeout_seconds = NULL
FROM ${schema}.durable_schedule s WHERE d.listener = s.listener AND d.id = s.delivery AND s.is_open AND d.attempts = 0;

INSERT INTO ${schema}.durable_version VALUES (6) ON CONFLICT DO NOTHING;

${grantNewTablesSql(schema, FORMAT_6_TABLES)}

-- It comes back with other columns.
DROP FUNCTION IF EXISTS ${schema}.durable_count;
`;
}
