import type { PluginHost } from '../core/plugin.js';
import { type EventType, inherits } from '../events/event-type.js';
import type { Invoke } from '../listeners/listener.js';
import type { EventSerializer } from '../serialization/event-serializer.js';
import { chainOfClass } from '../support/reflection.js';
import type { DurableListener } from './durable-listener.js';
import type { Subscription } from './event-store.js';
import { groupBy } from './group-by.js';

/** A durable listener as other instances have it. During a deploy they may have it in several forms. */
export interface RemoteListener {
  readonly id: string;
  readonly forms: readonly Subscription[];
}

/** Keeps a stand-in in the multicaster for each listener of other instances, so that a publish finds both alike. */
export class RemoteListeners {
  private subscriptions: readonly Subscription[] = [];
  private removers: (() => void)[] = [];

  constructor(
    private readonly host: PluginHost,
    private readonly serializer: EventSerializer,
    private readonly local: ReadonlyMap<string, DurableListener>,
    private readonly storeFor: (listener: RemoteListener) => Invoke,
  ) {}

  /** Also when only the local listeners have changed. */
  update(subscriptions = this.subscriptions): void {
    this.subscriptions = subscriptions;
    for (const remove of this.removers) remove();
    const foreign = subscriptions.filter((subscription) => !this.isLocal(subscription));
    const byId = groupBy(foreign, ({ listenerId }) => listenerId);
    this.removers = Array.from(byId, ([id, forms]) => this.addStandIn({ id, forms }));
  }

  hearsName(listenerId: string, storedName: string): boolean {
    return this.subscriptions.some(
      (each) => each.listenerId === listenerId && each.names.includes(storedName),
    );
  }

  private isLocal(subscription: Subscription): boolean {
    return (
      JSON.stringify(this.local.get(subscription.listenerId)?.subscription()) === JSON.stringify(subscription)
    );
  }

  private addStandIn(remote: RemoteListener): () => void {
    const { order, priority } = remote.forms[0]!;
    const isHeardHere = (type: EventType): boolean =>
      this.local.get(remote.id)?.listener.types.some((own) => inherits(type.prototype as object, own)) ??
      false;
    return this.host.addListener({
      id: remote.id,
      owner: remote,
      types: [Object],
      supportsEventType: (type) => !isHeardHere(type) && remote.forms.some((form) => this.hears(form, type)),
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
  private hears({ names, baseClasses }: Subscription, type: EventType): boolean {
    const isBaseOfHeard = (link: object): boolean =>
      names.some((name) =>
        this.serializer.prototypesNamed(name).some((heard) => inherits(heard, link.constructor)),
      );
    return chainOfClass(type).some((link) => {
      const name = this.serializer.nameOf(link);
      return name === undefined
        ? baseClasses.includes(link.constructor.name) && isBaseOfHeard(link)
        : names.includes(name);
    });
  }
}
