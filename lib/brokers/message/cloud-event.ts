import { isObject } from '../../support/check-options.js';
import type { IncomingMessage } from '../transport.js';
import type { Hint } from './hints.js';
import { outlineOf, readJson, writeJson } from './json.js';

/** What we use of a CloudEvent's attributes. Any of it may be missing from a message that comes in. */
export interface Envelope {
  readonly id?: string;
  readonly source?: string;
  readonly type?: string;
  readonly time?: string;
  readonly partitionkey?: string;
  readonly traceparent?: string;
  readonly tracestate?: string;
  /** Our extension: the version of the event's class. */
  readonly dataversion?: number;
}

export interface CloudEvent extends Envelope {
  /** Our extension: what JSON does not say of the data. On the wire it is a string of JSON. */
  readonly datatypes: readonly Hint[];
  readonly data: unknown;
}

/** The attributes of a CloudEvent, as `receive.parse` gets them. */
export interface MessageAttributes {
  readonly id: string;
  readonly source: string;
  readonly type: string;
  readonly subject?: string;
  /** As the sender wrote it, such as `'2026-01-05T10:00:00Z'`. */
  readonly time?: string;
  /** In binary mode each is a string. */
  readonly [extension: string]: unknown;
}

export interface ReceivedCloudEvent extends CloudEvent {
  readonly attributes: MessageAttributes;
}

type Fields = Record<string, unknown>;

/** As the bindings for NATS and HTTP, for Kafka, and for AMQP have it. */
const HEADER_PREFIX = /^(ce[-_]|cloudevents[_:])/;
/** Only the bindings for NATS and HTTP encode a header's value. */
const ENCODED_PREFIX = 'ce-';
const JSON_TYPE = /^[^;]*[/+]json\s*(;|$)/i;
const NO_ATTRIBUTES = ['data', 'data_base64', 'datatypes'];

export function isCloudEventHeader(name: string): boolean {
  return name === 'content-type' || HEADER_PREFIX.test(name);
}

/** In structured mode. */
export function writeCloudEvent(event: CloudEvent): Buffer {
  const { id, source, type, time, partitionkey, traceparent, tracestate, dataversion, datatypes, data } =
    event;
  const fields = {
    specversion: '1.0',
    id,
    source,
    type,
    time,
    partitionkey,
    traceparent,
    tracestate,
    datacontenttype: 'application/json',
    dataversion: dataversion === 1 ? undefined : dataversion,
    datatypes: datatypes.length > 0 ? JSON.stringify(datatypes) : undefined,
    data,
  };
  return Buffer.from(writeJson(fields));
}

/** Builds nothing of the data, so it suits a message of any size. It is empty for one that is no CloudEvent. */
export function readEnvelope({ headers, body }: IncomingMessage): Envelope {
  try {
    return envelopeOf(readBinaryAttributes(headers) ?? readObject(outlineOf(body)));
  } catch {
    return {};
  }
}

/** In structured or binary mode. Its errors quote nothing of the message, since they are logged. */
export function readCloudEvent({ headers, body }: IncomingMessage): ReceivedCloudEvent {
  const binary = readBinaryAttributes(headers);
  const fields = binary ?? readObject(body.toString());
  const data = binary
    ? readData(body, headers['content-type'] ?? textOf(binary.datacontenttype))
    : readStructuredData(fields);
  const datatypes = textOf(fields.datatypes);
  return {
    ...envelopeOf(fields),
    attributes: attributesOf(fields),
    datatypes: datatypes ? (readJson(datatypes, '"datatypes" of the message') as Hint[]) : [],
    data,
  };
}

function envelopeOf(fields: Fields): Envelope {
  return {
    id: textOf(fields.id),
    source: textOf(fields.source),
    type: textOf(fields.type),
    time: textOf(fields.time),
    partitionkey: textOf(fields.partitionkey),
    traceparent: textOf(fields.traceparent),
    tracestate: textOf(fields.tracestate),
    dataversion: Number(textOf(fields.dataversion) ?? 1),
  };
}

function attributesOf(fields: Fields): MessageAttributes {
  const required = (name: string): string => {
    const text = textOf(fields[name]);
    if (text) return text;
    throw new Error(`The message has no "${name}". Its sender must give every CloudEvent one.`);
  };
  if (required('specversion') !== '1.0')
    throw new Error('The "specversion" of the message is not "1.0". Its sender must use CloudEvents 1.0.');
  // In the JSON format, null stands for an attribute that is not set.
  const given = Object.entries(fields).filter(
    ([name, value]) => value !== null && !NO_ATTRIBUTES.includes(name),
  );
  return {
    ...Object.fromEntries(given),
    id: required('id'),
    source: required('source'),
    type: required('type'),
  };
}

function readBinaryAttributes(headers: IncomingMessage['headers']): Fields | undefined {
  if (headers['content-type']?.toLowerCase().startsWith('application/cloudevents')) return undefined;
  const own = Object.entries(headers).filter(([name]) => HEADER_PREFIX.test(name));
  if (own.length === 0) return undefined;
  return Object.fromEntries(
    own.map(([name, value]) => [
      name.replace(HEADER_PREFIX, ''),
      name.startsWith(ENCODED_PREFIX) ? decodeHeader(value) : value,
    ]),
  );
}

/** Takes off double quotes, and then one round of percent-encoding. */
function decodeHeader(value: string): string {
  const unquoted = /^".*"$/s.test(value) ? value.slice(1, -1).replace(/\\(.)/gs, '$1') : value;
  try {
    return decodeURIComponent(unquoted);
  } catch {
    // Some senders encode nothing, and then a percent sign stands for itself.
    return unquoted;
  }
}

function readObject(text: string): Fields {
  const fields = readJson(text, 'message');
  if (isObject(fields) && !Array.isArray(fields)) return fields as Fields;
  throw new Error('The message is not a JSON object. Its sender must send one CloudEvent in each message.');
}

function readStructuredData(fields: Fields): unknown {
  if (typeof fields.data_base64 !== 'string') return fields.data;
  const contentType = textOf(fields.datacontenttype) ?? 'application/octet-stream';
  return readData(Buffer.from(fields.data_base64, 'base64'), contentType);
}

function readData(bytes: Buffer, contentType = 'application/json'): unknown {
  if (bytes.length === 0) return undefined;
  if (JSON_TYPE.test(contentType)) return readJson(bytes.toString(), 'data of the message');
  return contentType.startsWith('text/') ? bytes.toString() : bytes;
}

/** Nothing for an empty string, which no attribute may be. */
function textOf(value: unknown): string | undefined {
  const isText = typeof value === 'string' || typeof value === 'number' || typeof value === 'bigint';
  return isText && value !== '' ? String(value) : undefined;
}
