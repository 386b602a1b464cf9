import { ApplicationEvent } from '../events/application-event.js';
import { prototypeOf } from '../events/event-type.js';
import { classNameOf } from '../support/log.js';
import { chainOf } from '../support/reflection.js';
import { storedNames } from './durable-event.decorator.js';

/** The key under which an instance's stored name travels with its fields. */
export const CLASS_KEY = '@class';

const BUILT_IN =
  /^(Array|Map|Set|Date|RegExp|URL|URLSearchParams|ArrayBuffer|(Big)?(Int|Uint|Float)\d+(Clamped)?Array)$/;
// As written, and as TypeScript and SWC compile it for older targets.
const PRIVATE_MEMBER = /\bthis\.(#[\w$]+)|(?:__classPrivateField|_class_private_)\w+\)?\(this, _([\w$]+)/;
const privateMembers = new WeakMap<object, string | undefined>();

/** Why an object would not come back as it is. The serializer alone would let these changes pass in silence. */
export function whyUnstorable(value: object): string | undefined {
  if (Buffer.isBuffer(value)) return undefined;
  const prototype = prototypeOf(value);
  const name = classNameOf(value);
  const kind = Object.prototype.toString.call(value).slice(8, -1);
  if (BUILT_IN.test(kind)) {
    if (name !== kind) return `${name} would come back as a plain ${kind}. Use a plain ${kind}`;
    const keys = ArrayBuffer.isView(value) ? [] : Object.keys(value);
    const extra = keys.findLast((key) => kind !== 'Array' || !/^\d+$/.test(key));
    return extra === undefined
      ? undefined
      : `the field "${extra}" on a ${kind} would be lost. Put it beside it`;
  }
  if (kind !== 'Object') return `a ${name} has state that cannot be read. Store plain data in its place`;

  const isInstance = storedNames.has(prototype);
  if (!isInstance && (name !== 'Object' || Object.getPrototypeOf(prototype) !== null)) {
    return `${name} has no stored name. Put @DurableEvent('...') on that class, or use plain data`;
  }
  const hidden = Reflect.ownKeys(value).find(
    (key) =>
      typeof key === 'symbol' ||
      !Object.prototype.propertyIsEnumerable.call(value, key) ||
      key === '__proto__' ||
      (isInstance && key === CLASS_KEY),
  );
  const lost = hidden ?? (isInstance ? privateMemberOf(prototype) : undefined);
  return lost === undefined
    ? undefined
    : `its field "${String(lost)}" would be lost. Make it an ordinary field`;
}

// Only the class's source shows a #private member.
function privateMemberOf(prototype: object): string | undefined {
  if (!privateMembers.has(prototype)) {
    const own = chainOf(prototype).filter((link) => link !== ApplicationEvent.prototype);
    const found = PRIVATE_MEMBER.exec(own.map((link) => String(link.constructor)).join());
    privateMembers.set(prototype, found?.[1] ?? found?.[2]);
  }
  return privateMembers.get(prototype);
}
