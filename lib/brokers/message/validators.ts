import { prototypeOf } from '../../events/event-type.js';
import { kindOf } from '../../serialization/body-format.js';
import type { ClassCatalog } from '../../serialization/class-catalog.js';
import { defineField } from '../../serialization/instances.js';
import { isObject } from '../../support/check-options.js';
import { describeError, fieldOf } from '../../support/log.js';

/** As class-validator reports a field. */
interface FieldError {
  readonly property?: string;
  readonly constraints?: Readonly<Record<string, string>>;
  readonly children?: readonly FieldError[];
}

/** Says what `receive.parse` has found, also where a validator keeps that outside the message of an error. */
export function describeRefusal(thrown: unknown): string {
  // The first is from `validateOrReject`, and the second from Nest's `ValidationPipe`.
  const found = Array.isArray(thrown) ? thrown : fieldOf(fieldOf(thrown, 'response'), 'message');
  const findings = Array.isArray(found) ? found.flatMap((each) => findingsOf(each, [])) : [];
  if (findings.length === 0) return describeError(thrown).message;
  return `"receive.parse" refuses the data: ${findings.join('; ')}.`;
}

/**
 * Makes plain objects of the instances of a validator's classes, which have no stored name. A value such as a decimal
 * is left as it is, since its fields do not say what it is.
 */
export function asPlainData(value: unknown, catalog: ClassCatalog): unknown {
  if (Array.isArray(value)) return value.map((item) => asPlainData(item, catalog));
  if (!isObject(value) || kindOf(value) !== 'Object') return value;
  const storedClass = catalog.classOf(prototypeOf(value));
  if (storedClass ? storedClass.encode : !holdsOnlyFields(value)) return value;
  // The event's own class may be the validator's, and stays.
  const plain = storedClass ? value : {};
  for (const [key, field] of Object.entries(value)) {
    const plainField = asPlainData(field, catalog);
    if (plain !== value || plainField !== field) defineField(plain, key, plainField);
  }
  return plain;
}

function holdsOnlyFields(value: object): boolean {
  if ('toJSON' in value) return false;
  // Methods and no fields mean private ones.
  return Object.keys(value).length > 0 || Object.getOwnPropertyNames(prototypeOf(value)).length === 1;
}

function findingsOf(found: unknown, parents: readonly string[]): string[] {
  if (typeof found === 'string') return [found];
  const { property, constraints = {}, children = [] } = Object(found) as FieldError;
  const path = property === undefined ? parents : [...parents, property];
  const own = Object.values(constraints).map((text) =>
    path.length > 0 ? `${path.join('.')}: ${text}` : text,
  );
  return [...own, ...children.flatMap((child) => findingsOf(child, path))];
}
