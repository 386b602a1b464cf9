import type { PluginHost } from '../../context/plugin-host.js';
import { type EventType, inherits, prototypeOf } from '../../events/event-type.js';
import { NamedEvent } from '../../events/named-event.js';
import { anyMatches } from '../../events/pattern-set.js';
import type { Publication } from '../../events/publication.js';
import type { Invoke } from '../../listeners/listener.js';
import type { EventSerializer } from '../../serialization/event-serializer.js';
import { NAMED_FORMAT } from '../../serialization/stored-event.js';
import { chainOfClass } from '../../support/reflection.js';
import type { DurableListener } from '../durable-listener.js';
import type { ReceivedTypes, Subscription } from '../store/presence.js';
import type { DeliveryData } from '../store/new-delivery.js';
import { groupBy } from '../../support/group-by.js';

/** A durable listener as other instances have it. During a deploy they may have it in several versions. */
export interface RemoteListener {
  readonly id: string;
  readonly listenerVersions: readonly Subscription[];
  readonly needsAdmission: boolean;
  /** The stored name or the base class by which it hears a class, if it does. */
  readonly heardAs: (type: EventType) => string | undefined;
  readonly hearsClass: (type: EventType) => boolean;
  /** The names that it hears, in any version. */
  readonly patterns: readonly string[] | undefined;
  /** False if this instance's own version of the listener gets the event. */
  readonly wants: (publication: Publication) => boolean;
}

/** Keeps a stand-in in the multicaster for each listener of other instances, so that a publish finds both alike. */
export class RemoteListeners {
  private subscriptions: readonly Subscription[] = [];
  private remotes: readonly RemoteListener[] = [];
  private removers: (() => void)[] = [];

  constructor(
    private readonly host: PluginHost,
    private readonly serializer: EventSerializer,
    private readonly local: ReadonlyMap<string, DurableListener>,
    private readonly storeFor: (listener: RemoteListener) => Invoke,
  ) {}

  /** A new array after each update. */
  get all(): readonly RemoteListener[] {
    return this.remotes;
  }

  /** Those that get this event, since no version of them on this instance does. */
  hearing(event: object, among = this.remotes): RemoteListener[] {
    const isHeardBy = ({ hearsClass, patterns }: RemoteListener): boolean =>
      hearsClass(prototypeOf(event).constructor) ||
      (event instanceof NamedEvent && anyMatches(patterns, event.name));
    return among.filter((remote) => isHeardBy(remote) && !this.local.get(remote.id)?.hears(event));
  }

  /** Also when only the local listeners have changed. */
  update(subscriptions = this.subscriptions): void {
    this.subscriptions = subscriptions;
    for (const remove of this.removers) remove();
    const foreign = subscriptions.filter((subscription) => !this.isLocal(subscription));
    const byId = groupBy(foreign, ({ listenerId }) => listenerId);
    this.remotes = Array.from(byId, ([id, listenerVersions]) => this.remoteListener(id, listenerVersions));
    this.removers = this.remotes.map((remote) => this.addStandIn(remote));
  }

  /** Whether some version of the listener asks for this stored event. */
  hears(listenerId: string, data: DeliveryData): boolean {
    return this.subscriptions.some((each) => each.listenerId === listenerId && asksFor(each, data));
  }

  /** Those of all its versions, this instance's included. */
  typesReceivedBy(listenerId: string): ReceivedTypes[] {
    return this.subscriptions.flatMap((each) => (each.listenerId === listenerId && each.receives) || []);
  }

  hearsClass(type: EventType): boolean {
    return this.remotes.some(({ hearsClass }) => hearsClass(type));
  }

  private remoteListener(id: string, listenerVersions: readonly Subscription[]): RemoteListener {
    const matches = new WeakMap<EventType, string | undefined>();
    const heardAs = (type: EventType): string | undefined => {
      if (!matches.get(type))
        matches.set(
          type,
          listenerVersions.flatMap((listenerVersion) => this.match(listenerVersion, type))[0],
        );
      return matches.get(type);
    };
    const patterns = [...new Set(listenerVersions.flatMap((each) => each.patterns ?? []))];
    return {
      id,
      listenerVersions,
      needsAdmission: listenerVersions.some(({ isDirect }) => !isDirect),
      heardAs,
      hearsClass: (type) => heardAs(type) !== undefined,
      patterns: patterns.length > 0 ? patterns : undefined,
      wants: ({ bare }) => !this.local.get(id)?.hears(bare),
    };
  }

  private isLocal(subscription: Subscription): boolean {
    return (
      JSON.stringify(this.local.get(subscription.listenerId)?.subscription()) === JSON.stringify(subscription)
    );
  }

  private addStandIn(remote: RemoteListener): () => void {
    const { order, priority } = remote.listenerVersions[0]!;
    return this.host.addListener({
      id: remote.id,
      owner: remote,
      types: [Object],
      patterns: remote.patterns,
      supportsEventType: (type) => remote.hearsClass(type) && !this.local.get(remote.id)?.hearsClass(type),
      order,
      priority,
      options: { durable: true },
      invoke: this.storeFor(remote),
      defers: true,
      errorsReachPublisher: true,
    });
  }

  // A subclass that the subscriber has never seen counts too. A base class with no stored name is known by its name
  // in code, together with a subclass that both sides have.
  private match({ names, baseClasses }: Subscription, type: EventType): string[] {
    const isBaseOfHeard = (link: object): boolean =>
      names.some((name) =>
        this.serializer.prototypesNamed(name).some((heard) => inherits(heard, link.constructor)),
      );
    return chainOfClass(type).flatMap((link) => {
      const storedName = this.serializer.nameOf(link);
      if (storedName !== undefined) return names.includes(storedName) ? storedName : [];
      const className = link.constructor?.name;
      return baseClasses.includes(className) && isBaseOfHeard(link) ? className : [];
    });
  }
}

/** `data` may be damaged. */
export function asksFor({ names, baseClasses, patterns }: Subscription, data: DeliveryData): boolean {
  if (data?.v === NAMED_FORMAT) return anyMatches(patterns, String(data.event));
  const heardAs = data?.unfiltered?.heardAs ?? String(data?.event);
  return names.includes(heardAs) || baseClasses.includes(heardAs);
}
