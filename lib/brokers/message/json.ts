import { randomUUID } from 'node:crypto';

const MAY_HAVE_LARGE_INTEGER = /(?<![.\d])\d{16}/;
const STRING_OR_NUMBER = /"[^"\\]*(?:\\.[^"\\]*)*"|-?\d[\d.eE+-]*/g;
const MAY_SPELL_PROTO = /__proto__|\\u00[5-7]/;

const LONGEST_OUTLINE_STRING = 2 ** 18;
const LONGEST_OUTLINE = 2 ** 20;
const [QUOTE, BACKSLASH, OPEN_OBJECT, OPEN_ARRAY, CLOSE_OBJECT, CLOSE_ARRAY] = Buffer.from('"\\{[}]');

/** A large `number` gets an exponent, so that no reader takes it for an exact integer. */
export function writeJson(value: object): string {
  return replaceLargeIntegers(JSON.stringify(value), (digits) => Number(digits).toExponential());
}

/** An integer that a `number` cannot hold becomes a `bigint`. Its errors quote nothing of the text. */
export function readJson(text: string, what: string): unknown {
  let hasProto = false;
  const watch = (key: string, value: unknown): unknown => {
    hasProto ||= key === '__proto__';
    return value;
  };
  let parsed: unknown;
  try {
    // A reviver is slow, and few texts could spell that key.
    parsed = JSON.parse(text, MAY_SPELL_PROTO.test(text) ? watch : undefined);
  } catch {
    throw new Error(`The ${what} is not JSON. Its sender must send a CloudEvent with JSON in it.`);
  }
  if (hasProto) throw new Error(`The ${what} has a field "__proto__". Its sender must leave that out.`);
  return MAY_HAVE_LARGE_INTEGER.test(text) ? readExactly(text) : parsed;
}

/**
 * The text of a JSON object, with `null` for each nested value and each very long string. It is short whatever the
 * size of `json`, and is no JSON if the rest is too long as well.
 */
export function outlineOf(json: Buffer): string {
  let outline = '';
  let from = 0;
  let depth = 0;
  const keepUpTo = (end: number): string =>
    json.toString('utf8', from, Math.min(end, from + LONGEST_OUTLINE));
  for (let at = 0; at < json.length && outline.length < LONGEST_OUTLINE; at++) {
    const byte = json[at];
    if (byte === QUOTE) {
      const start = at;
      at = endOfString(json, start);
      if (depth > 1 || at - start <= LONGEST_OUTLINE_STRING) continue;
      outline += `${keepUpTo(start)}null`;
      from = at + 1;
    } else if (byte === OPEN_OBJECT || byte === OPEN_ARRAY) {
      depth++;
      if (depth === 2) outline += `${keepUpTo(at)}null`;
    } else if (byte === CLOSE_OBJECT || byte === CLOSE_ARRAY) {
      if (depth === 2) from = at + 1;
      depth--;
    }
  }
  return depth === 0 ? outline + keepUpTo(json.length) : '';
}

function endOfString(json: Buffer, start: number): number {
  let at = start + 1;
  while (at < json.length && json[at] !== QUOTE) at += json[at] === BACKSLASH ? 2 : 1;
  return at;
}

// Node 20 gives a reviver only the rounded number, so the digits pass as a string that no sender can know.
function readExactly(text: string): unknown {
  const mark = randomUUID();
  const marked = replaceLargeIntegers(text, (digits) => `"${mark}${digits}"`);
  return JSON.parse(marked, (_, value: unknown) =>
    typeof value === 'string' && value.startsWith(mark) ? BigInt(value.slice(mark.length)) : value,
  );
}

/** `json` must be valid. */
function replaceLargeIntegers(json: string, replace: (digits: string) => string): string {
  if (!MAY_HAVE_LARGE_INTEGER.test(json)) return json;
  return json.replace(STRING_OR_NUMBER, (token) =>
    /^-?\d+$/.test(token) && !Number.isSafeInteger(Number(token)) ? replace(token) : token,
  );
}
