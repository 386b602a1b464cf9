import { checkEvent } from '../events/event-type.js';
import type { DeliveryOptions, PublishOptions } from '../events/publication.js';
import type { Activities } from '../multicaster/activities.js';
import type { ErrorReporter } from '../multicaster/error.reporter.js';
import { anObject, checkOptions } from '../support/check-options.js';
import { classNameOf } from '../support/log.js';
import { andThen, attempt, DONE, orElse } from '../support/promises.js';
import { publishChannels, trace, tracesPublishes } from '../support/tracing.js';
import { ApplicationEventPublisher } from './application-event.publisher.js';
import type { HeldEvents } from './held-events.js';

export interface PublisherParts {
  readonly held: HeldEvents;
  readonly reporter: ErrorReporter;
  readonly activities: Activities;
  /** May throw. */
  readonly multicast: (event: unknown, options: DeliveryOptions | undefined) => Promise<void>;
  /** Gives a ticket for the transaction that is open now, if one is. */
  readonly tickets: { takeTicket(): unknown };
  readonly parent: Pick<ApplicationEventPublisher, 'publishEvent'> | undefined;
}

const publishRules = { contextId: anObject };

/** The way in for every event: it holds, delivers or refuses, as the app's state demands. */
export class ContextPublisher extends ApplicationEventPublisher {
  private state: 'holding' | 'open' | 'closed' = 'holding';
  private watchers: Set<(event: unknown) => void> | undefined = undefined;

  constructor(private readonly parts: PublisherParts) {
    super();
  }

  get tickets(): PublisherParts['tickets'] {
    return this.parts.tickets;
  }

  get holding(): boolean {
    return this.state === 'holding';
  }

  publishEvent(event: unknown, options?: PublishOptions): Promise<void> {
    try {
      if (options !== undefined) checkOptions('publishEvent()', options, publishRules);
    } catch (error) {
      return Promise.reject(error);
    }
    return this.publish(event, options);
  }

  publishAndForget(event: unknown): void {
    void this.publishReporting(event);
  }

  /** Reports a failure instead of rejecting. */
  publishReporting(event: unknown): Promise<void> {
    const options: DeliveryOptions = { blame: {} };
    return this.reporting(this.publish(event, options), event, options);
  }

  /** `publishEvent` for callers inside the package, whose options need no check. */
  publish(event: unknown, options: DeliveryOptions | undefined): Promise<void> {
    try {
      return tracesPublishes() ? this.acceptTraced(event, options) : this.accept(event, options);
    } catch (error) {
      return Promise.reject(error);
    }
  }

  /** Shows `watcher` the events that are held now, and each that is accepted until the result is called. */
  watch(watcher: (event: unknown) => void): () => void {
    this.parts.held.events.forEach(watcher);
    (this.watchers ??= new Set()).add(watcher);
    return () => {
      if (this.watchers?.delete(watcher) && this.watchers.size === 0) this.watchers = undefined;
    };
  }

  /** Delivers the held events. Those that their listeners publish go out at once. */
  open(): Promise<void> {
    this.state = 'open';
    return this.parts.held.release();
  }

  close(): void {
    this.state = 'closed';
    this.parts.held.discard('the app closed before it was refreshed. Call init() first, or mend its error');
  }

  // Closures stay out of the methods that every event passes, where they would cost an allocation for each call.
  private acceptTraced(event: unknown, options: DeliveryOptions | undefined): Promise<void> {
    return trace(publishChannels, { event }, () => this.accept(event, options)) as Promise<void>;
  }

  private accept(event: unknown, given: DeliveryOptions | undefined): Promise<void> {
    checkEvent(event);
    if (this.state === 'closed') {
      throw new Error(
        `Cannot publish ${classNameOf(event)}: the app has closed. Publish no later than onApplicationShutdown.`,
      );
    }
    const ticket = given?.ticket ?? this.tickets.takeTicket();
    const options = ticket ? { ...given, ticket } : given;
    if (this.watchers) for (const watcher of this.watchers) watcher(event);
    return this.state === 'open' ? this.deliver(event, options) : this.hold(event, options);
  }

  private hold(event: unknown, options: DeliveryOptions | undefined): Promise<void> {
    this.parts.held.hold(event, () => {
      const delivery = attempt(() => this.deliver(event, options));
      // Whoever asks for the blame wants failures reported, so they do not fail start-up.
      return options?.blame ? this.reporting(delivery, event, options) : delivery;
    });
    return DONE;
  }

  private deliver(event: unknown, options: DeliveryOptions | undefined): Promise<void> {
    const delivery = this.parts.multicast(event, options);
    return this.parts.parent ? this.forwardAfter(delivery, event, options) : delivery;
  }

  // A request scope belongs to one container, so `contextId` stays behind.
  private forwardAfter(
    local: Promise<void>,
    event: unknown,
    { ticket, blame }: DeliveryOptions = {},
  ): Promise<void> {
    const { parent, activities } = this.parts;
    const delivery = andThen(local, () =>
      parent instanceof ContextPublisher
        ? parent.publish(event, { ticket, blame })
        : attempt(() => parent?.publishEvent(event)),
    );
    return delivery === DONE ? DONE : activities.track(() => `the parent on ${classNameOf(event)}`, delivery);
  }

  private reporting(
    delivery: Promise<void>,
    event: unknown,
    options: DeliveryOptions | undefined,
  ): Promise<void> {
    return orElse(delivery, (error) => {
      const { reporter } = this.parts;
      const { listenerId, handled } = options?.blame ?? {};
      if (listenerId === undefined) return reporter.reportRefusal(error, event, this.state === 'closed');
      return handled ? reporter.log(error, event, listenerId) : reporter.report(error, event, listenerId);
    });
  }
}
