import { classNameOf } from '../support/log.js';

/** The name of an object's class. decimal.js keeps the constructor on the instance, and dayjs is minified. */
export function displayNameOf(value: object): string {
  if (isDayjs(value)) return 'Dayjs';
  const own: unknown = Object.getOwnPropertyDescriptor(value, 'constructor')?.value;
  return typeof own === 'function' && own.name !== '' ? own.name : classNameOf(value);
}

/** The line of `DurableEventsModule`'s options that would store this value. */
export function codecLineFor(value: object, ownFieldsSuffice: boolean): string {
  const name = displayNameOf(value);
  const parts = [`name: '${name}'`, `type: ${isDayjs(value) ? 'dayjs' : name}`];
  if (hasTextForm(value)) {
    const create = isDayjs(value) ? 'dayjs' : `new ${name}`;
    parts.push(`encode: (value: ${name}) => value.toJSON()`, `decode: (text: string) => ${create}(text)`);
  } else if (!ownFieldsSuffice) {
    parts.push(`encode: (value: ${name}) => ...`, 'decode: (stored) => ...');
  }
  return `codecs: [{ ${parts.join(', ')} }]`;
}

function isDayjs(value: object): boolean {
  return Object.hasOwn(value, '$isDayjsObject');
}

function hasTextForm(value: object): boolean {
  const { toJSON, toString } = value as { toJSON?: unknown; toString?: unknown };
  if (typeof toJSON !== 'function' || toString === Object.prototype.toString) return false;
  try {
    return typeof toJSON.call(value) === 'string';
  } catch {
    return false;
  }
}
