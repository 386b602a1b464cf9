import { clearTimeout, setTimeout } from 'node:timers';
import type { INestApplicationContext } from '@nestjs/common';
import { PluginHost } from '../context/plugin-host.js';
import { DurablePort } from '../durable/durable-port.js';
import { StoreOpener } from '../durable/store/event-store.js';
import { findProvider } from '../nest/nest-container.js';
import {
  type EventNames,
  type EventOf,
  type EventTypes,
  formFor,
  type Interest,
  shapeOf,
} from '../events/event-type.js';
import { labelOf } from '../events/named-event.js';
import { Publication } from '../events/publication.js';
import { someSeconds } from '../listeners/durable-options.js';
import { readInterest } from '../listeners/listener-options.js';
import { aBoolean, aFunction, aWholeNumber, checkOptions, checkValue } from '../support/check-options.js';
import { tally } from '../support/log.js';
import { Settling } from './settling.js';
import { InMemoryOpener } from './with-in-memory-store.js';

/** The options of `waitFor`. */
export interface WaitOptions<E> {
  /** Wait for an event for which this is true. */
  readonly where?: (event: E) => boolean;
  /** The default is 1,000. It runs on the real clock, also under fake timers. */
  readonly timeoutMs?: number;
}

/** The options of `settled` and `advance`. */
export interface SettleOptions {
  /** The default is 4,000, which is within a test runner's own. It runs on the real clock. */
  readonly timeoutMs?: number;
  /** Count a delivery that has failed for good as done. */
  readonly allowFailures?: boolean;
}

/** The events that an app has published, in publish order. */
export interface RecordedEvents {
  /** Every event, as it was published. */
  all(this: void): unknown[];
  /** The events that a listener for `types` would hear, in the form in which it would: for a name, the payloads. */
  ofType<const T extends EventTypes | EventNames>(this: void, types: T): EventOf<T>[];
  /** The first such event, whether it is recorded already or still to come. Its listeners may still be running. */
  waitFor<const T extends EventTypes | EventNames>(
    this: void,
    types: T,
    options?: WaitOptions<EventOf<T>>,
  ): Promise<EventOf<T>>;
  /**
   * Resolves when the async and durable listeners that this app runs, and all that they publish, are done. Debounced
   * and postponed deliveries run at once, and those of a paused listener count as done. It rejects if one of these
   * listeners has a failed delivery, with its error as the `cause`. On a timeout it rejects, and names what is left.
   * With a manual clock it runs only what is due.
   */
  settled(this: void, options?: SettleOptions): Promise<void>;
  /**
   * Moves the clock of `withInMemoryStore(builder, { clock: 'manual' })`. It runs what falls due, in order, and settles
   * after each step.
   */
  advance(this: void, seconds: number, options?: SettleOptions): Promise<void>;
  /** Forgets the events recorded so far. */
  clear(this: void): void;
}

/**
 * Records what a testing module or an app publishes from now on, and the events that it still holds. An event is
 * recorded before its listeners run, so their errors do not hide it.
 *
 * @example
 * ```ts
 * const events = recordEvents(app);
 * await orders.place();
 * expect(events.ofType(OrderPlaced)).toHaveLength(1);
 * ```
 */
export function recordEvents(app: Pick<INestApplicationContext, 'get'>): RecordedEvents {
  const host = findProvider(app, PluginHost);
  if (!host)
    throw new Error('recordEvents(): this app has no events to record. Import EventsModule.forRoot().');

  const recorded: Publication[] = [];
  const waiters = new Set<(publication: Publication) => void>();
  const record = (event: unknown): void => {
    const publication = new Publication(event, host.context);
    recorded.push(publication);
    for (const waiter of waiters) waiter(publication);
  };
  host.heldEvents?.forEach(record);
  host.use({ onAccepted: record });
  const opener = findProvider(app, StoreOpener);
  const clock = opener instanceof InMemoryOpener ? opener.clock : undefined;
  const settling = new Settling(host, findProvider(app, DurablePort), clock);
  const settle = (place: string, options: SettleOptions): Promise<void> => {
    checkOptions(place, options, { timeoutMs: aWholeNumber(1), allowFailures: aBoolean });
    return settling.wait(place, options.timeoutMs ?? 4000, options.allowFailures ?? false);
  };

  const timedOut = ({ types, patterns = [] }: Interest, timeoutMs: number, filtered: boolean): Error =>
    new Error(
      `No ${[...types.map(({ name }) => name), ...patterns].join(' or ')}${filtered ? ' that passes "where"' : ''} was published ` +
        `within ${timeoutMs} ms. Recorded: ${tally(recorded.map(({ event }) => labelOf(event))) || 'nothing'}.` +
        (host.heldEvents ? ' No listener has run yet: call init().' : ''),
    );

  return {
    all: () => recorded.map(({ event }) => event),
    clear: () => void recorded.splice(0),
    async settled(options = {}) {
      await settle('settled()', options);
    },
    async advance(seconds, options = {}) {
      checkValue('advance()', 'seconds', seconds, someSeconds);
      if (!clock) {
        throw new Error(
          "advance(): this app has no clock to move. Import DurableEventsModule, and compile it with withInMemoryStore(builder, { clock: 'manual' }).",
        );
      }
      await clock.advance(seconds, () => settle('advance()', options));
    },
    ofType<T>(typeOrTypes: T) {
      const interest = readInterest('ofType()', typeOrTypes);
      return recorded.flatMap((publication) => heardAs<EventOf<T>>(interest, publication));
    },
    waitFor: <T>(typeOrTypes: T, options: WaitOptions<EventOf<T>> = {}) =>
      new Promise<EventOf<T>>((resolve, reject) => {
        const interest = readInterest('waitFor()', typeOrTypes);
        checkOptions('waitFor()', options, { where: aFunction, timeoutMs: aWholeNumber(0) });
        const { where, timeoutMs = 1000 } = options;
        const end = (outcome: () => void): void => {
          clearTimeout(timer);
          waiters.delete(waiter);
          outcome();
        };
        const waiter = (publication: Publication): void => {
          try {
            for (const event of heardAs<EventOf<T>>(interest, publication))
              if (!where || where(event)) end(() => resolve(event));
          } catch (error) {
            // The test's own mistake must not fail the publish.
            end(() => reject(error));
          }
        };
        const timer = setTimeout(() => end(() => reject(timedOut(interest, timeoutMs, !!where))), timeoutMs);
        waiters.add(waiter);
        for (const publication of recorded) if (waiters.has(waiter)) waiter(publication);
      }),
  };
}

function heardAs<E>(interest: Interest, publication: Publication): E[] {
  const form = formFor(interest, shapeOf(publication.event));
  return form ? [publication[form] as E] : [];
}
