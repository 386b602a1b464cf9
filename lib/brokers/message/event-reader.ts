import type { PluginHost } from '../../context/plugin-host.js';
import type { DurablePort } from '../../durable/durable-port.js';
import { ApplicationEvent } from '../../events/application-event.js';
import { inherits, prototypeOf } from '../../events/event-type.js';
import { NamedEvent } from '../../events/named-event.js';
import { kindOf } from '../../serialization/body-format.js';
import { type ClassCatalog, isHeard } from '../../serialization/class-catalog.js';
import { decodeInstance, defineField, instantiate, upgradeInstance } from '../../serialization/instances.js';
import type { Fields, StoredClass } from '../../serialization/stored-class.js';
import { blankError } from '../../serialization/stored-errors.js';
import { isObject } from '../../support/check-options.js';
import { describeError } from '../../support/log.js';
import type { ReceiveOptions } from '../broker-module-options.js';
import { checkVersion, type EventTypes, NewerVersion } from '../event-types.js';
import type { IncomingMessage } from '../transport.js';
import {
  type Envelope,
  type MessageAttributes,
  readCloudEvent,
  type ReceivedCloudEvent,
} from './cloud-event.js';
import { type Hint, isFields, reviveBuiltIn, withFields } from './hints.js';
import { asPlainData, describeRefusal } from './validators.js';

/** A message may be this many times `maxEventBytes`, since it says more than the stored event, and less tersely. */
const SIZE_ALLOWANCE = 4;

/** No retry helps, until somebody has changed the app. */
export class UnreadableMessage extends Error {}

/** Makes the event that a message stands for, and trusts none of the message. */
export class EventReader {
  private readonly catalog: ClassCatalog;

  constructor(
    private readonly wanted: EventTypes,
    private readonly parse: ReceiveOptions['parse'],
    private readonly durable: DurablePort,
    private readonly host: PluginHost,
  ) {
    this.catalog = durable.serializer.catalog;
  }

  async read(message: IncomingMessage): Promise<{ envelope: Envelope; event: object }> {
    try {
      this.checkSize(message.body.length);
      const cloudEvent = readCloudEvent(message);
      return { envelope: cloudEvent, event: await this.eventOf(cloudEvent) };
    } catch (cause) {
      if (cause instanceof NewerVersion) throw cause;
      throw new UnreadableMessage(describeError(cause).message, { cause });
    }
  }

  // Parsed JSON can take thirty times the memory of its text.
  private checkSize(bytes: number): void {
    const { maxEventBytes } = this.durable;
    if (bytes <= SIZE_ALLOWANCE * maxEventBytes) return;
    throw new Error(
      `The message has ${bytes} bytes, and maxEventBytes is ${maxEventBytes}. Raise that, and run the delivery again.`,
    );
  }

  private async eventOf(cloudEvent: ReceivedCloudEvent): Promise<object> {
    const { attributes, data, dataversion = 1, datatypes, time } = cloudEvent;
    const { type } = attributes;
    if (!this.wanted.has(type)) {
      throw new Error(
        `The type ${JSON.stringify(type.slice(0, 255))} is not in "receive.events" of any instance. Add it there, ` +
          'or cancel the delivery.',
      );
    }
    const storedClass = this.wanted.classFor(type, asVersion(dataversion));
    let content = this.revive(data, datatypes);
    if (storedClass && isFields(content)) content = this.upgraded(storedClass, content, dataversion);
    // Last, so that nothing changes what it has checked.
    const parsed = await this.parsed(content, attributes);
    if (parsed !== undefined) content = parsed;
    else if (data === undefined)
      throw new Error('The message has no "data". Its sender must give some, or "receive.parse" must.');
    if (!storedClass) return withTime(new NamedEvent(type, content), time);
    const event = this.build(storedClass, content) as object;
    return Object.hasOwn(Object(content) as object, 'timestamp') ? event : withTime(event, time);
  }

  private async parsed(content: unknown, attributes: MessageAttributes): Promise<unknown> {
    try {
      return asPlainData(await this.parse?.(content, attributes.type, attributes), this.catalog);
    } catch (cause) {
      throw new Error(describeRefusal(cause), { cause });
    }
  }

  private revive(data: unknown, hints: readonly Hint[]): unknown {
    if (!Array.isArray(hints)) throw misfit();
    const root: Fields = { data };
    for (const hint of hints as unknown[]) {
      if (!Array.isArray(hint) || !Array.isArray(hint[0])) throw misfit();
      const [path, kind, name, version] = hint as unknown as Hint;
      let owner = root;
      let key: string | number = 'data';
      for (const step of path) {
        const inner = owner[key];
        if (!hasStep(inner, step)) throw misfit();
        owner = inner;
        key = step;
      }
      const value = owner[key];
      owner[key] = kind === 'Class' ? this.reviveClass(value, name!, version) : builtIn(value, kind, name);
    }
    return root.data;
  }

  /** Services need not share every class, so one that is not for this app stays plain data. */
  private reviveClass(value: unknown, name: string, givenVersion: unknown): unknown {
    if (!this.catalog.byName.has(name)) return value;
    const storedClass = this.catalog.resolve(name, 1, this.wanted.classes);
    if (this.isEvent(storedClass) && !isHeard(storedClass, this.wanted.classes)) return value;
    const version = asVersion(givenVersion);
    checkVersion(storedClass, version);
    return this.build(storedClass, isFields(value) ? this.upgraded(storedClass, value, version) : value);
  }

  private isEvent({ type }: StoredClass): boolean {
    const prototype = type.prototype as object;
    return (
      inherits(prototype, ApplicationEvent) ||
      inherits(prototype, NamedEvent) ||
      this.host.listeners.some(({ types }) =>
        types.some((each) => each !== Object && inherits(prototype, each)),
      )
    );
  }

  private upgraded(storedClass: StoredClass, fields: Fields, version: number): Fields {
    if (!storedClass.upgrade || version >= storedClass.version) return fields;
    const { timestamp } = fields;
    upgradeInstance(fields, storedClass, version);
    const keepsTime =
      timestamp !== undefined && inherits(storedClass.type.prototype as object, ApplicationEvent);
    return keepsTime ? { timestamp, ...fields } : fields;
  }

  private build(storedClass: StoredClass, content: unknown): unknown {
    const prototype = storedClass.type.prototype as object;
    if (isObject(content) && prototypeOf(content) === prototype) return content;
    if (storedClass.decode) return decodeInstance(storedClass, content);
    if (!isObject(content) || kindOf(content) !== 'Object') {
      throw new Error(
        `The data for "${storedClass.name}" is not an object. Its sender must give one, or "receive.parse" must.`,
      );
    }
    const blank = inherits(prototype, Error)
      ? blankError(prototype)
      : instantiate(storedClass, this.host.context);
    return withFields(blank, content as Fields);
  }
}

/** An `ApplicationEvent` happened when its sender says, and not when it came. */
function withTime(event: object, time: string | undefined): object {
  const timestamp = Date.parse(time ?? '');
  if (event instanceof ApplicationEvent && !Number.isNaN(timestamp))
    defineField(event, 'timestamp', timestamp);
  return event;
}

/** A path leads only through what JSON has made. */
function hasStep(owner: unknown, step: unknown): owner is Fields {
  const fits = Array.isArray(owner) ? typeof step === 'number' : isFields(owner) && typeof step === 'string';
  return fits && Object.hasOwn(owner as object, step as string);
}

function builtIn(value: unknown, kind: string, name: string | undefined): unknown {
  try {
    return reviveBuiltIn(value, kind, name);
  } catch {
    throw misfit();
  }
}

function asVersion(version: unknown): number {
  if (Number.isInteger(version) && (version as number) >= 1) return version as number;
  throw new Error('A version in the message is not a whole number from 1. Its sender must mend that.');
}

function misfit(): Error {
  return new Error(
    'The "datatypes" of the message do not fit its data. Whoever changes the data must drop them.',
  );
}
