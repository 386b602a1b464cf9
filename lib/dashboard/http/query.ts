import type { EventFilter, EventState } from '../../durable/stored-events.js';
import { Refusal } from './answer.js';

export const STATES: readonly EventState[] = [
  'failed',
  'retrying',
  'blocked',
  'waiting',
  'delayed',
  'active',
];
export const FILTER_PARTS = ['listenerId', 'eventName', 'state', 'error', 'olderThanSeconds'] as const;

const ID = /^[\da-f]{8}(-[\da-f]{4}){3}-[\da-f]{12}$/i;
// PostgreSQL cannot compare text that holds this character.
const NAME = /^[^\0]+$/;

/** All that an address can say, with the form of each value. */
const PARAMETERS = {
  id: { form: ID, expected: 'the id of an event' },
  after: { form: ID, expected: 'the id of the last event of the page before' },
  listenerId: { form: NAME, expected: 'the id of a listener' },
  eventName: { form: NAME, expected: 'the name of an event' },
  state: { form: new RegExp(`^(${STATES.join('|')})$`), expected: `one of ${STATES.join(', ')}` },
  error: { form: /^[\da-f]{16}$/, expected: 'the fingerprint of an error group' },
  olderThanSeconds: { form: /^\d{1,9}$/, expected: 'a whole number of seconds, of up to nine digits' },
  askedAt: { form: /^\d{13}$/, expected: 'a time in milliseconds' },
  back: { form: /^(listeners|errors|events|event)(\?[\w%.*+=&-]*)?$/, expected: 'one of these pages' },
  did: { form: /^(run-now|cancel|pause|resume)$/, expected: 'an action' },
  count: { form: /^\d{1,15}$/, expected: 'a whole number' },
  subject: { form: NAME, expected: 'the id of a listener' },
};

export type Parameter = keyof typeof PARAMETERS;

/** The query of an address. Whatever is read from it has been checked. */
export class Query {
  private readonly given: URLSearchParams;

  constructor(search: string) {
    this.given = new URLSearchParams(search);
  }

  /** An empty value, as an empty field of a form gives, counts as none. */
  optional(name: Parameter): string | undefined {
    const [value, ...more] = this.given.getAll(name);
    if (more.length > 0) throw new Refusal(400, `"${name}" is given more than once. Keep one.`);
    if (!value) return undefined;
    const { form, expected } = PARAMETERS[name];
    if (!form.test(value)) throw new Refusal(400, `"${name}" must be ${expected}, but is "${value}".`);
    return value;
  }

  required(name: Parameter): string {
    const value = this.optional(name);
    if (value) return value;
    throw new Refusal(400, `"${name}" is missing. It must be ${PARAMETERS[name].expected}.`);
  }

  /** It has only the parts that are given. */
  filter(): EventFilter {
    const parts = FILTER_PARTS.flatMap((name) => {
      const value = this.optional(name);
      return value ? [[name, name === 'olderThanSeconds' ? Number(value) : value]] : [];
    });
    return Object.fromEntries(parts) as EventFilter;
  }

  allowOnly(names: readonly Parameter[]): void {
    const unknown = [...this.given.keys()].find((name) => !names.includes(name as Parameter));
    if (unknown === undefined) return;
    throw new Refusal(400, `"${unknown}" is not known here. Use one of: ${names.join(', ')}.`);
  }
}

export type Values = Readonly<Partial<Record<Parameter, string | number>>>;

/** The relative address of a page. `page` may have a query already. */
export function addressOf(page: string, values: Values = {}): string {
  const given = Object.entries(values).filter(([, value]) => value !== undefined);
  const search = new URLSearchParams(given.map(([name, value]): [string, string] => [name, String(value)]));
  if (search.size === 0) return page;
  return `${page}${page.includes('?') ? '&' : '?'}${search.toString()}`;
}
