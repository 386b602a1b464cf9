import { escapeListenerId } from './listener-id.js';
import { storedKey } from './stored-key.js';

const LONGEST = 120;

/** As a group's name is stored: escaped as a listener's id is, so that operators can read it. A long one ends in its hash. */
export function storedGroup(name: string): string {
  // The empty text stands for no group, and no name is escaped to a lone slash.
  const escaped = escapeListenerId(name) || '/';
  if (escaped.length <= LONGEST) return escaped;
  const end = `~${storedKey(name)}`;
  return escaped.slice(0, LONGEST - end.length).replace(/\/[0-9a-f]{0,3}$/, '') + end;
}
