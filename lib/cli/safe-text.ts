import { hidePasswords } from '../support/hide-passwords.js';

// Ids, errors and events are users' text. It must not move the cursor, change colours or turn the line round.
const ACTS_ON_TERMINAL = /[\p{Cc}\p{Cf}\p{Cs}\p{Zl}\p{Zp}]/gu;
const LONGEST_PASSWORD = 10_000;

/** One line with no control character, and no password in a URL. The escapes are those of JSON, so JSON stays JSON. */
export function safeLine(text: string): string {
  return hidePasswords(text).replace(ACTS_ON_TERMINAL, (character) =>
    character.split('').map(escapeUnit).join(''),
  );
}

/** The same for text whose line breaks are ours. */
export function safeLines(text: string): string {
  return text.split('\n').map(safeLine).join('\n');
}

/** A safe line of at most `width` characters. It is cut last, since half a URL would not be known for one. */
export function fitted(text: string, width: number): string {
  const characters = Array.from(safeLine(text.slice(0, width + LONGEST_PASSWORD)));
  return characters.length > width ? `${characters.slice(0, width - 1).join('')}…` : characters.join('');
}

function escapeUnit(unit: string): string {
  return `\\u${unit.charCodeAt(0).toString(16).padStart(4, '0')}`;
}
