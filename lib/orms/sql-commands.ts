export type DialectName = 'postgres' | 'mysql' | 'sqlite';

/** What a statement does to its connection's transaction. */
export type Command =
  | { readonly kind: 'begin' | 'rollback' | 'prepare' }
  /** MySQL commits ahead of some statements that do not say so. */
  | { readonly kind: 'commit'; readonly isImplicit?: true }
  | { readonly kind: 'savepoint' | 'release' | 'rollback to'; readonly name: string }
  /** Does nothing by itself, but its answer matters. */
  | { readonly kind: 'other' };

const NONE: readonly Command[] = [];
const IMPLICIT_COMMIT: Command = { kind: 'commit', isImplicit: true };

/** Most statements are one query, and need no second look. */
const PLAIN_QUERY = /^\s*(?:select|insert|update|delete|with)\b/i;
const HAS_SECOND_STATEMENT = /;\s*\S/;

// The start of each comment and quoted text, and the end of a statement.
const SPECIAL: Record<DialectName, RegExp> = {
  postgres: /;|--|\/\*|"|(?:(?<![\w$])e)?'|(?<![\w$])\$(?:[a-z_]\w*)?\$/gi,
  mysql: /;|--(?=\s)|#|\/\*|["'`]/g,
  sqlite: /;|--|\/\*|["'`[]/g,
};
const CLOSING: Record<string, string> = { '--': '\n', '#': '\n', '/*': '*/', '[': ']' };
/** More than any command and its savepoint's name. */
const LONGEST_HEAD = 300;

const NAME = String.raw`("(?:[^"]|"")+"|\`(?:[^\`]|\`\`)+\`|\[[^\]]+\]|'[^']+'|[^\s"'\`]+)$`;
const SAVEPOINT = new RegExp(String.raw`^savepoint\s*${NAME}`, 'i');
const RELEASE = new RegExp(String.raw`^release\s*(?:savepoint\b\s*)?${NAME}`, 'i');
const ROLLBACK_TO = new RegExp(
  String.raw`^rollback\s+(?:(?:work|transaction)\s+)?to\s*(?:savepoint\b\s*)?${NAME}`,
  'i',
);
const BEGIN = /^(?:begin\b(?!\s+not\s+atomic)|start\s+transaction\b|xa\s+(?:start|begin)\b)/i;
const COMMIT =
  /^(?:commit\b(?!\s+prepared)|end(?:\s+(?:work|transaction|and)\b|$)|xa\s+commit\b.*\bone\s+phase$)/is;
const ROLLBACK = /^(?:rollback\b(?!\s+prepared)|abort\b|xa\s+rollback\b)/i;
const PREPARE = /^(?:prepare\s+transaction\s*'|xa\s+prepare\b)/i;
const CHAIN = /\band\s+chain\b/i;
/** Its body may hold statements that are not run now. */
const ROUTINE = /^(?:create\b[^(]*\b(?:procedure|function|trigger|event)\b|begin\s+not\s+atomic)/i;
const MYSQL_COMMITS_FIRST =
  /^(?:(?:create|drop)\b(?!\s+(?:or\s+replace\s+)?temporary\b|\s+prepare\b)|(?:alter|rename|truncate|grant|revoke|lock|flush|optimize|repair)\b|(?:analyze|check)\s+table\b)/i;
const MYSQL_AUTOCOMMIT = /^set\b.*\bautocommit\b/is;

/** What the libraries send for nearly every transaction. On MySQL a beginning also commits, so there they are read. */
const COMMON = new Map<unknown, readonly Command[]>([
  ...['COMMIT', 'COMMIT;', 'commit'].map((text) => [text, [{ kind: 'commit' }]] as const),

  ...['BEGIN', 'BEGIN;', 'begin', 'START TRANSACTION', 'START TRANSACTION;'].map(
    (text) => [text, [{ kind: 'begin' }]] as const,
  ),
]);

export function commandsIn(text: unknown, dialect: DialectName): readonly Command[] {
  if (typeof text !== 'string' || (PLAIN_QUERY.test(text) && !HAS_SECOND_STATEMENT.test(text))) return NONE;
  const common = dialect === 'mysql' ? undefined : COMMON.get(text);
  if (common) return common;
  const commands: Command[] = [];
  for (const head of headsOf(text, dialect)) {
    const found = commandsOf(head, dialect);
    // An error may then have come before the commit or after it.
    if (found.length === 0 && commands.at(-1)?.kind === 'commit') found.push({ kind: 'other' });
    commands.push(...found);
    if (ROUTINE.test(head) && (dialect !== 'postgres' || /\bbegin\s+atomic\b/i.test(text))) break;
  }
  return commands;
}

function commandsOf(head: string, dialect: DialectName): Command[] {
  const chained: Command[] = CHAIN.test(head) ? [{ kind: 'begin' }] : [];
  if (BEGIN.test(head))
    return dialect === 'mysql' ? [IMPLICIT_COMMIT, { kind: 'begin' }] : [{ kind: 'begin' }];
  if (COMMIT.test(head)) return [{ kind: 'commit' }, ...chained];
  const named = [
    ['savepoint', SAVEPOINT],
    ['release', RELEASE],
    ['rollback to', ROLLBACK_TO],
  ] as const;
  for (const [kind, pattern] of named) {
    const name = pattern.exec(head)?.[1];
    if (name) return [{ kind, name: normalName(name, dialect) }];
  }
  if (ROLLBACK.test(head)) return [{ kind: 'rollback' }, ...chained];
  if (PREPARE.test(head)) return [{ kind: 'prepare' }];
  if (dialect !== 'mysql') return [];
  if (MYSQL_COMMITS_FIRST.test(head)) return [IMPLICIT_COMMIT];
  return MYSQL_AUTOCOMMIT.test(head) ? [{ kind: 'other' }] : [];
}

/** Only in PostgreSQL do quotes keep the case of a name. */
function normalName(name: string, dialect: DialectName): string {
  const isQuoted = /^["'`[]/.test(name);
  const bare = isQuoted ? name.slice(1, -1) : name;
  return isQuoted && dialect === 'postgres' ? bare : bare.toLowerCase();
}

/** How each statement of the text begins, without its comments. */
function* headsOf(text: string, dialect: DialectName): Generator<string> {
  const special = SPECIAL[dialect];
  let head = '';
  let position = 0;
  const keep = (end: number): void => {
    const part = head ? text.slice(position, end) : text.slice(position, end).trimStart();
    head += part.slice(0, LONGEST_HEAD - head.length);
    position = end;
  };
  while (position < text.length) {
    special.lastIndex = position;
    const match = special.exec(text);
    keep(match?.index ?? text.length);
    if (!match) break;
    const [opening] = match;
    if (opening === ';') {
      if (head) yield head.trimEnd();
      head = '';
      position++;
      continue;
    }
    const end = endOf(opening, text, position + opening.length, dialect);
    const isComment = opening === '--' || opening === '#' || opening === '/*';
    if (!isComment) keep(end);
    else if (head && head.length < LONGEST_HEAD) head += ' ';
    position = end;
  }
  if (head) yield head.trimEnd();
}

/** Where the comment or the quoted text ends. A doubled quote reads as two texts in a row. */
function endOf(opening: string, text: string, from: number, dialect: DialectName): number {
  const hasEscapes = /^e'$/i.test(opening) || (dialect === 'mysql' && /^["']$/.test(opening));
  const closing = CLOSING[opening] ?? (hasEscapes ? opening.at(-1)! : opening);
  const nests = opening === '/*' && dialect === 'postgres';
  let depth = 1;
  for (let index = from; index < text.length; index++) {
    if (hasEscapes && text[index] === '\\') index++;
    else if (nests && text.startsWith('/*', index)) depth++;
    else if (text.startsWith(closing, index)) depth--;
    if (depth === 0) return index + closing.length;
  }
  return text.length;
}
