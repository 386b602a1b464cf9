import { byServer } from '../sql-text.js';
import type { TableName, Tables } from '../tables.js';

// Stored format 6 is the first on MySQL. Once released, this SQL never changes: a later format adds a step of its own.

/** Tells our tables from the app's own, in the database that they share. */
export const TABLE_COMMENT = 'nestjs-context-events';

// Text is binary, so that letter case and trailing spaces count. A time is in milliseconds since 1970.
const LISTENER = 'listener VARBINARY(2400) NOT NULL';
const ID = 'id VARBINARY(36) NOT NULL';

// No index but the primary key is unique: the check for duplicates would lock gaps, in which publishers insert.
const DELIVERY = `
  ${LISTENER},
  ${ID},
  instance VARBINARY(36) NOT NULL DEFAULT X'',
  revision INT NOT NULL DEFAULT 0,
  state VARBINARY(8) NOT NULL,
  position BIGINT NOT NULL ${byServer('AUTO_INCREMENT', '')},
  published_at DOUBLE NOT NULL,
  due_at DOUBLE NOT NULL,
  priority DOUBLE NOT NULL,
  group_key VARBINARY(120) NOT NULL,
  \`key\` VARBINARY(255),
  debounce_until DOUBLE,
  idempotency_hash VARBINARY(255),
  is_unique BOOLEAN NOT NULL,
  is_submitted BOOLEAN NOT NULL,
  hold VARBINARY(36),
  claim VARBINARY(36),
  is_ahead BOOLEAN NOT NULL DEFAULT false,
  ending VARBINARY(16),
  attempts INT NOT NULL DEFAULT 0,
  crashes_in_a_row INT NOT NULL DEFAULT 0,
  is_suspect BOOLEAN NOT NULL DEFAULT false,
  is_postponed BOOLEAN NOT NULL DEFAULT false,
  retries INT,
  retry_delay_seconds DOUBLE,
  timeout_seconds DOUBLE,
  errors LONGBLOB,
  error_group VARBINARY(64),
  failing_since DOUBLE,
  failed_at DOUBLE,
  event_name MEDIUMBLOB NOT NULL,
  body_id VARBINARY(36),
  body_length INT NOT NULL,
  data LONGBLOB NOT NULL,
  is_claimed BOOLEAN AS (claim IS NOT NULL) STORED,
  is_admitted BOOLEAN AS (state <> 'incoming') STORED,
  PRIMARY KEY (listener, id, instance),
  KEY by_position (position),
  KEY by_turn (listener, state, is_claimed, instance, group_key, priority, due_at, position),
  KEY by_time (listener, state, due_at),
  KEY by_arrival (listener, is_admitted, position),
  KEY by_key (\`key\`, listener, instance, is_admitted, position, id),
  KEY by_trouble (listener, is_suspect, error_group),
  KEY by_hold (hold, position),
  KEY by_body (body_id)`;

const DEFINITIONS: Record<TableName, string> = {
  version: 'version INT NOT NULL PRIMARY KEY',
  delivery: DELIVERY,
  sharedBody: `${ID} PRIMARY KEY, body LONGBLOB NOT NULL`,
  claim: `${ID} PRIMARY KEY, ${LISTENER}, expires_at DOUBLE NOT NULL, is_lost BOOLEAN NOT NULL DEFAULT false`,
  guard: 'name VARBINARY(3000) NOT NULL PRIMARY KEY, version BIGINT NOT NULL DEFAULT 0, content LONGBLOB',
  listenerLock: `${LISTENER} PRIMARY KEY`,
  probe: `${ID} PRIMARY KEY, written_at DOUBLE NOT NULL`,
  instance: `${ID} PRIMARY KEY, host BLOB, started_at DOUBLE NOT NULL, seen_at DOUBLE NOT NULL,
  gone BOOLEAN NOT NULL, fingerprints LONGBLOB NOT NULL, listeners LONGBLOB NOT NULL, broadcasts LONGBLOB NOT NULL,
  worked LONGBLOB, classes LONGBLOB NOT NULL`,
  subscription: `fingerprint VARBINARY(255) NOT NULL PRIMARY KEY, ${LISTENER},
  every_instance BOOLEAN NOT NULL, definition LONGBLOB NOT NULL, first_seen DOUBLE`,
  pause: `${LISTENER} PRIMARY KEY`,
  hold: `${ID} PRIMARY KEY, expires_at DOUBLE NOT NULL, outcome VARBINARY(16)`,
  question: `id VARBINARY(255) NOT NULL, part INT NOT NULL, expires_at DOUBLE NOT NULL, deliveries LONGBLOB NOT NULL,
  PRIMARY KEY (id, part), KEY (expires_at)`,
  idempotency: `${LISTENER}, hash VARBINARY(255) NOT NULL, expires_at DOUBLE NOT NULL,
  delivery VARBINARY(36), PRIMARY KEY (listener, hash), KEY (expires_at)`,
  handled: `${ID} PRIMARY KEY, listener VARBINARY(2400), job_is_gone BOOLEAN NOT NULL,
  check_at DOUBLE NOT NULL, written_by VARBINARY(36), KEY (check_at)`,
  groupRate: `${LISTENER}, group_key VARBINARY(120) NOT NULL, expires_at DOUBLE NOT NULL,
  starts LONGBLOB NOT NULL, PRIMARY KEY (listener, group_key), KEY (expires_at)`,
  schedule: `${LISTENER}, \`key\` VARBINARY(255) NOT NULL, name BLOB, set_rule BLOB, rule BLOB NOT NULL,
  delivery VARBINARY(36), tick_at DOUBLE NOT NULL, is_open BOOLEAN NOT NULL, begun VARBINARY(36), check_at DOUBLE NOT NULL,
  PRIMARY KEY (listener, \`key\`), KEY (listener, check_at), KEY (delivery)`,
  result: `${ID} PRIMARY KEY, ${LISTENER}, expires_at DOUBLE NOT NULL,
  state VARBINARY(16) NOT NULL, stands_for VARBINARY(36), value LONGBLOB, KEY (expires_at)`,
  progress: `${ID} PRIMARY KEY, ${LISTENER}, expires_at DOUBLE NOT NULL,
  value LONGBLOB NOT NULL, KEY (expires_at)`,
  history: `${LISTENER}, ${ID}, published_at DOUBLE NOT NULL,
  delivered_at DOUBLE NOT NULL, expires_at DOUBLE NOT NULL, attempts INT NOT NULL, \`key\` VARBINARY(255),
  event_name MEDIUMBLOB NOT NULL, PRIMARY KEY (listener, id), KEY (\`key\`), KEY (expires_at)`,
  activity: `minute DOUBLE NOT NULL, ${LISTENER}, delivered INT NOT NULL, errors INT NOT NULL,
  total_ms DOUBLE NOT NULL, PRIMARY KEY (minute, listener)`,
};

export function format6Statements(tables: Tables): string[] {
  const creations = Object.entries(DEFINITIONS).map(
    ([name, columns]) =>
      `CREATE TABLE IF NOT EXISTS ${tables[name as TableName]} (\n  ${columns.trim()}\n) ` +
      `ENGINE = InnoDB ROW_FORMAT = DYNAMIC COMMENT = '${TABLE_COMMENT}'`,
  );
  // With AUTO_INCREMENT, MariaDB would keep publishers out of the table during each INSERT … SELECT of a worker.
  return [...creations, byServer('DO 0', `CREATE SEQUENCE IF NOT EXISTS ${tables.position} ENGINE = InnoDB`)];
}
