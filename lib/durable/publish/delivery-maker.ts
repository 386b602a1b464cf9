import { createHash } from 'node:crypto';
import { prototypeOf } from '../../events/event-type.js';
import { NamedEvent } from '../../events/named-event.js';
import { anyMatches } from '../../events/pattern-set.js';
import type { Publication } from '../../events/publication.js';
import type { EventSerializer } from '../../serialization/event-serializer.js';
import { NAMED_FORMAT } from '../../serialization/stored-event.js';
import { entryOf } from '../../support/maps.js';
import { once } from '../../support/promises.js';
import { chainOf, classOf } from '../../support/reflection.js';
import type { RemoteListener } from '../cluster/remote-listeners.js';
import { DurableListener } from '../durable-listener.js';
import { ANY_SIZE, type NarrowedOptions } from '../durable-port.js';
import type { CapturedContext, ContextCarrier } from '../propagation/context-carrier.js';
import { markSubmitted, SUBMISSION, type SubmittingOptions } from './submission.js';
import type { DeliveryData, NewDelivery } from '../store/new-delivery.js';
import { forJsonb } from '../store/jsonb-text.js';
import { risingId } from '../store/rising-id.js';

export type Recipient = DurableListener | RemoteListener;

/** Turns a publish into a delivery for each listener. */
export class DeliveryMaker {
  constructor(
    private readonly serializer: EventSerializer,
    private readonly carrier: ContextCarrier,
  ) {}

  deliveriesFor(
    recipients: readonly Recipient[],
    publication: Publication,
    context: CapturedContext,
  ): NewDelivery[] {
    const { serializer, carrier } = this;
    const event = publication.bare as object;
    const types = recipients.flatMap((each) =>
      each instanceof DurableListener ? each.listener.types : prototypeOf(event).constructor,
    );
    const options: (NarrowedOptions & SubmittingOptions) | undefined = publication.options;
    const maxBytes = options?.[ANY_SIZE] && Infinity;
    const byClass = once(() => carrier.write(serializer.write(event, types, maxBytes), context));
    const byName = once(() => carrier.write(serializer.writeNamed(event as NamedEvent), context));
    const key = options?.idempotencyKey;
    const deliveries = recipients.map((recipient): NewDelivery => {
      const data = this.goesByName(recipient, event) ? byName() : byClass();
      const isLocal = recipient instanceof DurableListener;
      return {
        listenerId: recipient.id,
        // Any other gets its id when it is written: a million ids would take a large transaction's memory.
        id: options?.[SUBMISSION] ? risingId() : '',
        data: isLocal ? data : unfiltered(data, recipient, publication),
        plan: isLocal ? recipient.planFor(event) : undefined,
        idempotencyHash: key && idempotencyHash(data, key),
        needsAdmission: key !== undefined || recipient.needsAdmission,
      };
    });
    return markSubmitted(deliveries, publication);
  }

  // A subclass of NamedEvent that has a stored name keeps its class for a listener that hears it.
  private goesByName(recipient: Recipient, event: object): boolean {
    if (!(event instanceof NamedEvent) || !anyMatches(recipient.patterns, event.name)) return false;
    const prototype = prototypeOf(event);
    return this.serializer.nameOf(prototype) === undefined || !recipient.hearsClass(prototype.constructor);
  }
}

function idempotencyHash({ v, event }: DeliveryData, key: string): string {
  const parts = v === NAMED_FORMAT ? [event, key, 'named'] : [event, key];
  return createHash('sha256').update(JSON.stringify(parts)).digest('base64url');
}

const sourceClasses = new WeakMap<object, string[]>();

/** The names of an object's class and its base classes, by which a worker applies the filter `source`. */
export function sourceClassesOf(source: unknown): string[] {
  const prototype = prototypeOf(source);
  return entryOf(sourceClasses, prototype, () =>
    chainOf(prototype).map((link) => forJsonb(String(classOf([link])?.name))),
  );
}

function unfiltered(
  data: DeliveryData,
  remote: RemoteListener,
  { bare, wrapped }: Publication,
): DeliveryData {
  const heardAs = forJsonb(remote.heardAs(prototypeOf(bare).constructor) ?? data.event);
  return { ...data, unfiltered: { sourceClasses: sourceClassesOf(wrapped.source), heardAs } };
}
