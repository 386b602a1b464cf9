import { BuiltInEvent } from '../events/built-in-event.js';
import { prototypeOf, wrapsPayload } from '../events/event-type.js';
import { nameOfEvent } from '../events/named-event.js';
import { classNameOf, logWarning } from '../support/log.js';

/** Names may be made at run time, so only so many are remembered. */
const MOST_NAMES = 1000;

const CLASSLESS_WARNINGS = new Map<object, string>([
  [
    Object.prototype,
    'A plain object was published that no listener hears. Events are matched by class, not by shape, and a spread ' +
      'copy has lost its class. Publish an instance: new OrderPlaced(...).',
  ],
  [
    String.prototype,
    'A string was published that no listener hears. It is a payload, which is matched by class. To publish by name: ' +
      "new NamedEvent('order.placed', payload).",
  ],
  [
    Array.prototype,
    'An array was published that no listener hears. It is one payload, not a list of events. Publish each.',
  ],
]);

/** Warns once for each class or name that nobody hears: of likely mistakes always, and of the rest with `warnUnheard`. */
export class UnheardEvents {
  private readonly warnedClasses = new WeakSet<object>();
  private readonly warnedNames = new Set<string>();

  constructor(
    private readonly warnsOfAll: boolean,
    private readonly mayBeHeard: (event: unknown) => boolean,
  ) {}

  /** For an event that none of this app's own listeners hears. */
  check(event: unknown): void {
    const classless = CLASSLESS_WARNINGS.get(prototypeOf(event));
    if (!classless && !this.warnsOfAll) return;
    if (event instanceof BuiltInEvent) return;
    const name = nameOfEvent(event);
    if (name === undefined) this.checkClass(event, classless);
    else this.checkName(event, name);
  }

  private checkClass(event: unknown, classless: string | undefined): void {
    const bare = wrapsPayload(event) ? event.payload : event;
    if (this.warnedClasses.has(prototypeOf(bare)) || this.mayBeHeard(event)) return;
    this.warnedClasses.add(prototypeOf(bare));
    const warning =
      classless ??
      `${classNameOf(bare)} was published, and no listener hears it. Check that its listener is among a module's ` +
        'providers, and imports the same class.';
    logWarning(`${warning} This is logged once.`);
  }

  private checkName(event: unknown, name: string): void {
    const { warnedNames } = this;
    if (warnedNames.size === MOST_NAMES || warnedNames.has(name) || this.mayBeHeard(event)) return;
    warnedNames.add(name);
    logWarning(
      `${JSON.stringify(name)} was published, and no listener hears it. Check its spelling, and that its listener ` +
        "is among a module's providers. This is logged once.",
    );
    if (warnedNames.size < MOST_NAMES) return;
    logWarning(
      `warnUnheard has told of ${MOST_NAMES} names, and tells of no more. If names are made at run time, give them ` +
        "a listener with a pattern, such as 'user.*'.",
    );
  }
}
