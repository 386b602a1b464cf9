import { hidePasswords } from '../../support/hide-passwords.js';

const NUMBERS = new Intl.NumberFormat('en-US');
const UNITS = [
  { name: 'd', seconds: 86_400 },
  { name: 'h', seconds: 3600 },
  { name: 'min', seconds: 60 },
];

export function formatNumber(number: number): string {
  return NUMBERS.format(number);
}

/** "1 error", "1,200 deliveries". */
export function counted(count: number, noun: string): string {
  return `${formatNumber(count)} ${count === 1 ? noun : `${noun.replace(/y$/, 'ie')}s`}`;
}

/** In the largest unit of which there are two. */
export function formatDuration(seconds: number): string {
  const unit = UNITS.find((each) => seconds >= 2 * each.seconds) ?? { name: 's', seconds: 1 };
  return `${formatNumber(Math.floor(seconds / unit.seconds))} ${unit.name}`;
}

/** "5 min ago", "in 20 s". */
export function fromNow(time: Date): string {
  const seconds = (time.getTime() - Date.now()) / 1000;
  if (Math.abs(seconds) < 1) return 'now';
  return seconds < 0 ? `${formatDuration(-seconds)} ago` : `in ${formatDuration(seconds)}`;
}

/** "2026-03-01 14:05:09 UTC". The server cannot know the visitor's zone, and logs are mostly in this one. */
export function formatTime(time: Date): string {
  return `${time.toISOString().slice(0, -5).replace('T', ' ')} UTC`;
}

/** "14:05", in UTC. */
export function formatClock(time: Date): string {
  return time.toISOString().slice(11, 16);
}

export function capitalised(word: string): string {
  return word.charAt(0).toUpperCase() + word.slice(1);
}

/** The default length suits a name. */
export function cut(text: string, length = 120): string {
  if (text.length <= length) return text;
  const endsInHalfACharacter = text.codePointAt(length - 2)! > 0xffff;
  return `${text.slice(0, length - (endsInHalfACharacter ? 2 : 1))}…`;
}

export function errorText(text: string, length = Infinity): string {
  return cut(hidePasswords(text), length) || '(no message)';
}
