import { createHash } from 'node:crypto';
import { STATUS_CODES } from 'node:http';
import { hidesItsCause } from '../../serialization/wrap-thrown.js';
import { classNameOf, describeError, fieldOf } from '../../support/log.js';
import type { AttemptError } from '../store/dispatch/exchange.js';

const LONGEST_TEXT = 8000;
const MOST_CAUSES = 5;
const GROUPED_LENGTH = 500;

/** URLs, e-mail addresses, IPv6 addresses, and hosts with a port or from a failed look-up. */
const ADDRESS =
  /\b[a-z][\w+.-]*:\/\/[^\s"'<>)]+|[\w.+-]+@[\w.-]+|\[?[\da-f]*:[\da-f]*:[\da-f:.]+\]?(:\d+)?|[\w-]*\.[\w.-]+:\d{2,5}\b|[\w-]+:(?![45]\d\d\b)\d{2,5}\b|(?<=(ENOTFOUND|EAI_AGAIN) )[\w.-]+/gi;
/** A word that holds a digit, with any that dots join to it, or a long one of hex digits. */
const NUMBER_OR_ID = /[\w-]*\d[\w-]*(\.[\w-]*\d[\w-]*)*|[a-f]{8,}/gi;

/** As in `HTTP_401` and `E503`. */
const NAMED_STATUS = /^(http|status|error|err|e)[-_]?[345]\d\d$/i;
/** Of nginx and Cloudflare, which Node does not list. */
const OF_PROXIES = /^(499|52\d|530)$/;
const SAYS_STATUS =
  /(^|(status|code|http(\/#)?|api|error|failed|with|answered|respon(se|ded)|returned|replied|received|got))\W{0,3}$/i;
/** As in `order 404`, `/users/404` and `for parcel 404`. */
const SAYS_ID =
  /([#/]|\b(id|no|number|order|user|customer|account|invoice|product|item|job|row|line|page|port|(for|of) [a-z]+)[ =])$/i;
const UNIT =
  /^ ?(%|(ms|s|sec|(milli)?seconds|min|minutes|bytes|[km]b|characters|items|rows|records|times|attempts)\b)/i;

/** What is stored of a failed attempt. */
export function attemptErrorOf(listenerId: string, thrown: unknown): AttemptError {
  const causes = causesOf(thrown);
  const message = wholeMessage(thrown, causes).slice(0, LONGEST_TEXT);
  const stack = describeError(thrown).stack?.slice(0, LONGEST_TEXT);
  const codes = [thrown, ...causes].flatMap(codesOf);
  const group = createHash('sha256').update(JSON.stringify([listenerId, patternOf(message), ...codes]));
  return { message, stack, group: group.digest('hex').slice(0, 16) };
}

// As in `fetch failed, caused by Error: connect ECONNREFUSED 127.0.0.1:443`.
function wholeMessage(thrown: unknown, causes: readonly unknown[]): string {
  let text = withCodes(describeError(thrown).message || classNameOf(thrown), thrown);
  for (const cause of causes) {
    const { message } = describeError(cause);
    const named =
      Object(cause) === cause ? [classNameOf(cause), message].filter(Boolean).join(': ') : message;
    text = withCodes(message && text.includes(message) ? text : `${text}, caused by ${named}`, cause);
  }
  return text;
}

function causesOf(thrown: unknown): unknown[] {
  const causes: unknown[] = [];
  for (
    let cause = causeOf(thrown);
    cause !== undefined && causes.length < MOST_CAUSES;
    cause = causeOf(cause)
  )
    causes.push(cause);
  return causes;
}

// A host with several addresses fails with an AggregateError.
function causeOf(error: unknown): unknown {
  if (hidesItsCause(error)) return undefined;
  const errors = classNameOf(error) === 'AggregateError' ? fieldOf(error, 'errors') : undefined;
  return fieldOf(error, 'cause') ?? fieldOf(errors, '0');
}

// Only a single short word is taken for a code: other fields of an error may hold an event's data.
function codesOf(error: unknown): [name: string, word: string][] {
  const status = fieldOf(error, 'status') ?? fieldOf(error, 'statusCode');
  return Object.entries({ code: fieldOf(error, 'code'), status }).flatMap(([name, value]) => {
    const word = typeof value === 'string' || typeof value === 'number' ? String(value) : '';
    return /^[\w.-]{1,40}$/.test(word) ? [[name, word]] : [];
  });
}

function withCodes(text: string, error: unknown): string {
  const isSaid = (word: string): boolean => new RegExp(`\\b${word.replaceAll('.', '\\.')}\\b`).test(text);
  const unsaid = codesOf(error).filter(([, word]) => !isSaid(word));
  return [text, ...unsaid.map(([name, word]) => `(${name} ${word})`)].join(' ');
}

/** The same for messages that differ only in numbers, ids or addresses. A status of HTTP stays. */
function patternOf(message: string): string {
  const text = message
    .slice(0, GROUPED_LENGTH)
    .replace(ADDRESS, '#')
    .replace(/HTTP\/[\d.]+/g, 'HTTP/#');
  return text.replace(NUMBER_OR_ID, (word: string, _joined: unknown, at: number) => {
    return isStatus(word, text.slice(0, at), text.slice(at + word.length)) ? word : '#';
  });
}

// In doubt it is a status. That may split a group, where the other mistake lets one Cancel delete both.
function isStatus(word: string, before: string, after: string): boolean {
  if (NAMED_STATUS.test(word)) return true;
  if (!/^[345]\d\d$/.test(word) || UNIT.test(after)) return false;
  if (SAYS_STATUS.test(before) || after.startsWith(` ${STATUS_CODES[word]}`)) return true;
  return !SAYS_ID.test(before) && (word in STATUS_CODES || OF_PROXIES.test(word));
}
