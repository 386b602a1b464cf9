import { readFilter, type SearchFilter } from '../../durable/admin/admin-input.js';
import type { EventState } from '../../durable/stored-events.js';
import { Refusal } from './answer.js';

export const STATES: readonly EventState[] = [
  'failed',
  'retrying',
  'blocked',
  'waiting',
  'delayed',
  'active',
];

/** The parts of a filter that a kept delivery has too. */
export const HISTORY_PARTS = ['listenerId', 'eventName', 'nameContains', 'key'] as const;
export const FILTER_PARTS = [...HISTORY_PARTS, 'state', 'error', 'olderThanSeconds'] as const;

export type Filter = Pick<SearchFilter, (typeof FILTER_PARTS)[number]>;

/** The parameters that only the page knows, with the form of each value. `EventAdmin` checks the others. */
const OWN_PARAMETERS = {
  earlier: { form: /^(first|[\da-f-]{36})(\.[\da-f-]{36})*$/i, expected: 'the starts of the pages before' },
  fromField: { form: /^\d{1,6}$/, expected: 'a whole number, of up to six digits' },
  back: {
    form: /^(listeners?|errors|events?|map)(\?[\w%.*+=&-]*)?$/,
    expected: 'one of these pages',
  },
};

export type Parameter =
  keyof typeof OWN_PARAMETERS | keyof Filter | 'id' | 'instance' | 'after' | 'question' | 'queue';

/** The query of an address. It knows what nobody has read. */
export class Query {
  private readonly given: URLSearchParams;
  private readonly read = new Set<string>();

  constructor(search: string) {
    this.given = new URLSearchParams(search);
  }

  /** An empty value, as an empty field of a form gives, counts as none. */
  optional(name: Parameter): string | undefined {
    this.read.add(name);
    const [value, ...more] = this.given.getAll(name);
    if (more.length > 0) throw new Refusal(400, `"${name}" is given more than once. Keep one.`);
    if (!value) return undefined;
    if (name in OWN_PARAMETERS) {
      const { form, expected } = OWN_PARAMETERS[name as keyof typeof OWN_PARAMETERS];
      if (!form.test(value)) throw wrongValue(name, value, expected);
    }
    // An id is often pasted from a log, with the space around it.
    return name === 'id' ? value.trim() || value : value;
  }

  required(name: Parameter): string {
    const value = this.optional(name);
    if (value) return value;
    throw new Refusal(400, `"${name}" is missing.`);
  }

  /** It has only the parts that are given. */
  filter(names: readonly (keyof Filter)[] = FILTER_PARTS): Filter {
    const parts = names.flatMap((name) => {
      const value = this.optional(name);
      if (!value) return [];
      return [[name, name === 'olderThanSeconds' && /^\d+(\.\d+)?$/.test(value) ? Number(value) : value]];
    });
    const filter = Object.fromEntries(parts) as Filter;
    readFilter('filter', filter);
    return filter;
  }

  /** Names the first parameter that has not been read so far, such as one that is mistyped. */
  mistake(): string | undefined {
    const unknown = [...this.given.keys()].find((name) => !this.read.has(name));
    if (unknown === undefined) return undefined;
    const cure = this.read.size > 0 ? `Use one of: ${[...this.read].join(', ')}.` : 'Leave it out.';
    return `"${unknown}" is not known here. ${cure}`;
  }

  /** Call it before a change, which a mistyped or empty part of a filter would widen. */
  refuseMistake(): void {
    const mistake = this.mistake();
    if (mistake) throw new Refusal(400, mistake);
    for (const [name, value] of this.given) {
      if (!value) throw new Refusal(400, `"${name}" is empty. Give it a value, or leave it out.`);
    }
  }
}

export function wrongValue(name: string, value: unknown, expected: string): Refusal {
  return new Refusal(400, `"${name}" must be ${expected}, but is "${String(value)}".`);
}

export function isEmpty(filter: Filter): boolean {
  return Object.keys(filter).length === 0;
}

export type Values = Readonly<Partial<Record<Parameter, string | number>>>;

/** The relative address of a page. */
export function addressOf(page: string, values: Values = {}): string {
  const given = Object.entries(values).filter(([, value]) => value !== undefined);
  const search = new URLSearchParams(given.map(([name, value]): [string, string] => [name, String(value)]));
  return search.size === 0 ? page : `${page}?${search.toString()}`;
}
