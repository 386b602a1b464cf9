import type * as Devalue from 'devalue' with { 'resolution-mode': 'import' };
import { ApplicationEvent } from '../events/application-event.js';
import { inherits, prototypeOf } from '../events/event-type.js';
import { isObject } from '../support/check-options.js';
import { classNameOf, describeError } from '../support/log.js';
import { storedNames } from './durable-event.decorator.js';
import type { EventCatalog } from './event.catalog.js';
import { CLASS_KEY, whyUnstorable } from './storable.js';

/** The `data` of a job. docs/stored-format.md describes it, and a released version must stay readable. */
export interface StoredEvent {
  readonly v: 1;
  readonly event: string;
  readonly body: string;
}

/** Turns events into job data and back. */
export class EventCodec {
  constructor(
    private readonly devalue: typeof Devalue,
    private readonly maxBytes: number,
    /** The source of the events that are read. */
    private readonly source: object,
  ) {}

  /** Throws for whatever would not come back the same, and names the field. */
  encode(event: object, catalog: EventCatalog): StoredEvent {
    const body = this.stringify(event, catalog, classNameOf(event));
    const bytes = Buffer.byteLength(body);
    if (bytes <= this.maxBytes) return { v: 1, event: storedNames.get(prototypeOf(event))!, body };

    const sizes = Object.entries(event).map(
      ([key, value]) => [key, this.stringify(value, catalog, key).length] as const,
    );
    const [largest] = sizes.sort((a, b) => b[1] - a[1])[0] ?? [];
    throw new RangeError(
      `Cannot store ${classNameOf(event)}: it takes ${bytes} bytes, mostly in "${largest}", and maxEventBytes is ` +
        `${this.maxBytes}. Store a reference in that field, or raise maxEventBytes.`,
    );
  }

  decode(data: unknown, catalog: EventCatalog): object {
    const { v, event: name, body } = Object(data) as Partial<StoredEvent>;
    if (v !== 1 || typeof body !== 'string') {
      throw new Error(
        `The job is in stored format ${String(v)}, and this release reads format 1. Upgrade it.`,
      );
    }
    const prototype = catalog.prototypeNamed(name);
    // In a cycle devalue revives the same fields twice, the first time before they are all there.
    const instances = new Map<object, object>();
    const event: unknown = this.devalue.parse(body, {
      Buffer: ([base64]: unknown[]) => Buffer.from(String(base64), 'base64'),
      Instance: (fields: Record<string, unknown>) => {
        const instance = instances.get(fields) ?? this.instantiate(catalog.prototypeNamed(fields[CLASS_KEY]));
        instances.set(fields, instance);
        for (const [key, value] of Object.entries(fields)) {
          // Defined, not assigned, so that no setter runs.
          if (key !== CLASS_KEY) Object.defineProperty(instance, key, { value, ...ORDINARY });
        }
        return instance;
      },
    });
    if (isObject(event) && prototypeOf(event) === prototype && catalog.hears(prototype)) return event;
    throw new Error(
      `The job holds a "${name}", which this listener does not hear. Listen to it, or discard the job.`,
    );
  }

  private stringify(root: unknown, catalog: EventCatalog, place: string): string {
    let refusal: string | undefined;
    try {
      const text = this.devalue.stringify(root, {
        // A function is something that devalue refuses, and its error has the path to the field.
        Refused: (value: unknown) => isObject(value) && (refusal ??= whyUnstorable(value)) && (() => {}),
        Buffer: (value: unknown) => Buffer.isBuffer(value) && [value.toString('base64')],
        Instance: (value: unknown) => isObject(value) && fieldsOf(value, catalog),
      });
      // `jsonb` takes no lone surrogate, but it takes the escape of one as text. NUL is escaped already.
      return text.replace(/\p{Cs}/gu, (half) => `\\u${half.charCodeAt(0).toString(16)}`);
    } catch (error) {
      const { path = '' } = Object(error) as { path?: string };
      const reason =
        refusal ?? `${describeError(error).message.replace(/\.$/, '')}. Store plain data in its place`;
      // The keys of a Map are data, which has no place in a log. For the same reason there is no `cause`.
      const field = path.replace(/\.get\((?:"(?:[^"\\]|\\.)*"|[^)]*)\)/g, '.get(...)');
      // eslint-disable-next-line preserve-caught-error
      throw new TypeError(`Cannot store ${place}${field}: ${reason}.`);
    }
  }

  // The class's own constructor is not run: its arguments are unknown, and it may have effects.
  private instantiate(prototype: object): object {
    return inherits(prototype, ApplicationEvent)
      ? (Reflect.construct(ApplicationEvent, [this.source], prototype.constructor) as object)
      : (Object.create(prototype) as object);
  }
}

const ORDINARY = { writable: true, enumerable: true, configurable: true };

function fieldsOf(value: object, catalog: EventCatalog): object | undefined {
  const prototype = prototypeOf(value);
  const name = storedNames.get(prototype);
  if (name === undefined) return undefined;
  if (catalog.prototypeNamed(name) !== prototype) throw new Error(`Another class is stored as "${name}" too`);
  const fields: Record<string, unknown> = { [CLASS_KEY]: name, ...value };
  if (value instanceof ApplicationEvent) delete fields.source;
  return fields;
}
