import { createHash } from 'node:crypto';
import { BuiltInEvent } from '../events/built-in-event.js';
import { inherits } from '../events/event-type.js';
import { PayloadApplicationEvent } from '../events/payload-application-event.js';
import type { DurableOptions } from '../listeners/durable-options.js';
import type { Listener } from '../listeners/listener.js';
import { isObject } from '../support/check-options.js';
import { classNameOf } from '../support/log.js';
import { storedNames } from './durable-event.decorator.js';
import { EventCatalog } from './event.catalog.js';
import type { EventCodec } from './event.codec.js';
import { nextJobId } from './job-id.js';
import type { NewJob } from './job.store.js';
import { queueName } from './queue-name.js';

const LONGEST_RETRY_DELAY_SECONDS = 3600;
// pg-boss fails a whole batch when its time is up, so our own timeout, which spares the finished jobs, comes first.
const EXPIRY_MARGIN_SECONDS = 30;

/** A durable listener's settings, and the job that it makes of an event. */
export class DurableListener {
  readonly catalog: EventCatalog;
  readonly queue: string;
  readonly keyed: boolean;
  readonly concurrency: number;
  readonly timeoutSeconds: number;
  private readonly options: DurableOptions;

  constructor(readonly listener: Listener) {
    this.options = isObject(listener.options.durable) ? listener.options.durable : {};
    this.catalog = new EventCatalog(listener.types);
    this.keyed = this.options.key !== undefined;
    this.queue = queueName(listener.id, this.keyed);
    this.concurrency = this.options.concurrency ?? 32;
    this.timeoutSeconds = this.options.timeoutSeconds ?? 300;
    checkTypes(listener);
  }

  jobFor(event: object, codec: EventCodec): NewJob {
    const { retries = 10, retryDelaySeconds = 1 } = this.options;
    const backoff = retryDelaySeconds > 0 && {
      retryBackoff: true,
      retryDelayMax: Math.max(retryDelaySeconds, LONGEST_RETRY_DELAY_SECONDS),
    };
    return {
      queue: this.queue,
      data: codec.encode(event, this.catalog),
      options: {
        id: nextJobId(),
        singletonKey: this.keyOf(event),
        retryLimit: retries,
        retryDelay: retryDelaySeconds,
        ...backoff,
        expireInSeconds: this.timeoutSeconds + EXPIRY_MARGIN_SECONDS,
      },
    };
  }

  // Hashed, so that any string of any length fits the index.
  private keyOf(event: object): string | undefined {
    if (!this.options.key) return undefined;
    const key: unknown = this.options.key(event);
    if (typeof key === 'string') return createHash('sha256').update(key, 'utf16le').digest('base64url');
    throw new TypeError(`${this.listener.id}: "key" must return a string, but gave ${classNameOf(key)}.`);
  }
}

function checkTypes({ id, types }: Listener): void {
  for (const type of types) {
    if (inherits(BuiltInEvent.prototype, type) || type === PayloadApplicationEvent) {
      throw new TypeError(
        `${id}: ${type.name} covers events that cannot be stored. Name your own event classes.`,
      );
    }
    if (![...storedNames.keys()].some((prototype) => inherits(prototype, type))) {
      throw new TypeError(`${id}: ${type.name} has no stored name. Put @DurableEvent('...') on that class.`);
    }
  }
}
