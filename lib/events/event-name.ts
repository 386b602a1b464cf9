const LONGEST_NAME = 255;

/** Why `name` cannot be published, with the cure. Nothing if it can. */
export function whyNotName(name: unknown): string | undefined {
  if (!hasLengthOfName(name)) return whyWrongLength(name);
  if (!name.includes('*')) return undefined;
  return `the name ${JSON.stringify(name)} has a *, which only a listener's pattern may have. Publish one whole name`;
}

/** Why a listener cannot have this name or pattern, with the cure. Nothing if it can. */
export function whyNotPattern(pattern: string): string | undefined {
  if (!hasLengthOfName(pattern)) return whyWrongLength(pattern);
  const shown = JSON.stringify(pattern);
  if (/[\p{Cc}\p{Cs}]/u.test(pattern)) return `the name ${shown} is not printable text. Rename the event`;
  if (pattern.split('.').every((segment) => /^(\*{1,2}|[^*]*)$/.test(segment))) return undefined;
  return `the pattern ${shown} has a * that is not a whole segment. Put * or ** between dots, as in 'order.*'`;
}

function hasLengthOfName(name: unknown): name is string {
  return typeof name === 'string' && name.length > 0 && name.length <= LONGEST_NAME;
}

function whyWrongLength(name: unknown): string {
  if (typeof name !== 'string')
    return `the name is ${typeof name}, not a string. Give one such as 'order.placed'`;
  if (name === '') return "the name is empty. Give one such as 'order.placed'";
  return (
    `the name that begins ${JSON.stringify(name.slice(0, 40))} has ${name.length} characters, and the limit is ` +
    `${LONGEST_NAME}. Move its data into the payload`
  );
}
