import type { Answer, Finished, Guard, KeyOfInstance, Request, Verdict } from '../../driver/changes.js';
import { RefusedDataError, StepError } from '../../driver/driver.js';
import { atomically } from '../connection/mysql-database.js';
import { admittedOfKey, deliveriesBy, joinDelivery, ROW_KEY } from '../delivery-sql.js';
import type { MysqlStore } from '../mysql-store.js';
import { givenRows, isOneOf, keepRows, keptRows, literal, NOW, SKIP_LOCKED, unionOf } from '../sql-text.js';
import type { Tables } from '../tables.js';
import { changeStatements, DELETED_FIELDS } from './change-sql.js';
import {
  claimedRows,
  claimStatements,
  type FoundProspect,
  readClaimedSql,
  prospectColumns,
} from './claim-sql.js';
import { lockListener } from './listener-lock.js';

// A request is one message. Its statements tell each other through session variables what they have found:
// @go        the guard has the version that was read
// @finished  the deliveries that have succeeded and are deleted, and @deleted those that changes delete
// @undone    the numbers of the changes that are not made, and @stale those of them whose rows have changed

const FINISHED_FIELDS = [...DELETED_FIELDS, 'keepSeconds'];

interface Outcome extends FoundProspect {
  readonly isCurrent: boolean;
  readonly finished: string | null;
  readonly undone: string;
  readonly stale: string;
  readonly isCutShort: boolean;
}

export async function applyRequest({ database, tables }: MysqlStore, request: Request): Promise<Answer> {
  const { listener, claim } = request;
  // Nothing is read before the commit: the server would wait, with its locks, for a frozen client to take the rows.
  const statements = [
    ...atomically(writeStatements(tables, request)),
    `SELECT @go AS is_current, @finished AS finished, @undone AS undone, @stale AS stale
      ${claim ? `, @is_cut_short AS is_cut_short, ${prospectColumns(tables, listener)}` : ''}`,
    ...(claim ? [readClaimedSql(tables, listener, claim.id)] : []),
  ];
  const [[outcome], rows] = await database.send<[[Outcome], object[]]>(statements).catch((error: unknown) => {
    throw error instanceof RefusedDataError ? new StepError(error.message) : error;
  });
  if (!outcome.isCurrent) return { isOutdated: true, unfinished: [], verdicts: [] };
  const answer = {
    isOutdated: false,
    unfinished: unfinishedOf(request, outcome),
    verdicts: verdictsOf(request, outcome),
  };
  if (!claim) return answer;
  const { isPaused, nextDueSeconds, isCutShort, hasIncoming } = outcome;
  return {
    ...answer,
    hasIncoming,
    claimed: { isPaused, nextDueSeconds, isCutShort, rows: claimedRows(rows) },
  };
}

function writeStatements(tables: Tables, request: Request): string[] {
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
  const finishedCount = finished.reduce((count, { ids }) => count + ids.length, 0);
  const deletes = finishedCount > 0 || changes.some(({ rows }) => rows.some(({ set }) => !set));
  const statements = [
    `SET @go = true, @finished = NULL, @deleted = NULL, @undone = '', @stale = ''`,
    lockListener(tables, listener, isExclusive),
  ];
  if (guard) statements.push(...passGuard(tables, guard));
  if (finishedCount > 0) statements.push(...deleteFinished(tables, listener, finished));
  statements.push(...changeStatements(tables, listener, changes));
  if (deletes || keys.length > 0) statements.push(...unblockKeys(tables, listener, keys));
  if (endedClaims.length > 0) {
    statements.push(`DELETE FROM ${tables.claim} WHERE ${isOneOf('id', endedClaims)}
      AND @go AND @undone = '' AND COALESCE(JSON_LENGTH(CONVERT(@finished USING utf8mb4)), 0) = ${finishedCount}`);
  }
  if (claim) statements.push(...claimStatements(tables, listener, claim));
  return statements;
}

function passGuard({ guard }: Tables, { name, version, value }: Guard): string[] {
  return [
    `INSERT INTO ${guard} (name) VALUES (${literal(name)}) ON DUPLICATE KEY UPDATE name = name`,
    `UPDATE ${guard} SET version = version + 1, content = ${literal(JSON.stringify(value))}
     WHERE name = ${literal(name)} AND version = ${version}`,
    'SET @go = ROW_COUNT()',
  ];
}

function deleteFinished(tables: Tables, listener: string, finished: readonly Finished[]): string[] {
  const given = finished.flatMap(({ claim, ids, keepSeconds }) => ids.map((id) => [id, claim, keepSeconds]));
  const found = `SELECT d.id, d.instance, d.key, j.keep_seconds FROM ${givenRows(['id', 'claim', 'keepSeconds'], given)}
    STRAIGHT_JOIN ${deliveriesBy(tables, 'PRIMARY')} ON d.listener = ${literal(listener)} AND d.id = j.id
    WHERE @go AND d.claim = j.claim AND NOT d.is_submitted ${SKIP_LOCKED}`;
  const rows = `${keptRows('@finished', FINISHED_FIELDS)} ${joinDelivery(tables, listener)}`;
  const keep = `REPLACE INTO ${tables.history} (listener, id, published_at, delivered_at, expires_at, attempts, \`key\`, event_name)
    SELECT d.listener, d.id, d.published_at, ${NOW}, ${NOW} + j.keep_seconds * 1e3, d.attempts, d.key, d.event_name
    FROM ${rows} WHERE j.keep_seconds > 0`;
  const keepsAny = finished.some(({ keepSeconds }) => keepSeconds > 0);
  return [
    keepRows('@finished', FINISHED_FIELDS, found),
    ...(keepsAny ? [keep] : []),
    `DELETE d FROM ${rows}`,
  ];
}

function unblockKeys(tables: Tables, listener: string, keys: readonly KeyOfInstance[]): string[] {
  const given = givenRows(
    ['key', 'instance'],
    keys.map(({ key, instance }) => [key, instance]),
  );
  const firstId = admittedOfKey(
    tables,
    { listener: literal(listener), key: 'j.key', instance: 'j.instance' },
    { columns: 'f.id' },
  );
  const firsts = [given, keptRows('@finished', DELETED_FIELDS), keptRows('@deleted', DELETED_FIELDS)].map(
    (source) => `SELECT (${firstId}) AS id, j.instance FROM ${source} WHERE @go AND j.key IS NOT NULL`,
  );
  const blocked = `SELECT d.id, d.instance FROM ${keptRows('@firsts', ROW_KEY)} ${joinDelivery(tables, listener)}
    WHERE d.state = 'blocked' ${SKIP_LOCKED}`;
  // A key may be named twice, but an UPDATE changes each row once.
  return [
    keepRows('@firsts', ROW_KEY, unionOf(firsts)),
    keepRows('@firsts', ROW_KEY, blocked),
    `UPDATE ${keptRows('@firsts', ROW_KEY)} ${joinDelivery(tables, listener)}
     SET d.state = IF(d.due_at > ${NOW}, 'delayed', 'waiting'), d.due_at = GREATEST(d.due_at, ${NOW}), d.revision = d.revision + 1`,
  ];
}

function unfinishedOf({ finished = [] }: Request, outcome: Outcome): string[] {
  const deleted = new Set((JSON.parse(outcome.finished ?? '[]') as string[][]).map(([id]) => id));
  return finished.flatMap(({ ids }) => ids.filter((id) => !deleted.has(id)));
}

function verdictsOf({ changes = [] }: Request, outcome: Outcome): Verdict[] {
  const [undone, stale] = [new Set(outcome.undone.split(',')), new Set(outcome.stale.split(','))];
  return changes.map((_, index) => {
    if (!undone.has(String(index))) return 'done';
    return stale.has(String(index)) ? 'stale' : 'locked';
  });
}
