import { addressOf, type Filter, type Query } from '../http/query.js';
import { linkButton } from '../view/buttons.js';
import { type Content, html } from '../view/html.js';

const PAGE_SIZE = 50;
const FIRST = 'first';
/** So that the address stays short enough for any proxy. */
const MOST_EARLIER = 40;

/** One page of a list. The store reads only forwards, so the address remembers where the earlier pages began. */
export class Paging {
  /** What to ask the store for: one more than is shown, which tells whether there is a next page. */
  readonly range: { readonly after: string | undefined; readonly limit: number };
  private readonly earlier: readonly string[];

  constructor(
    private readonly page: string,
    private readonly filter: Filter,
    query: Query,
  ) {
    this.range = { after: query.optional('after'), limit: PAGE_SIZE + 1 };
    this.earlier = query.optional('earlier')?.split('.') ?? [];
  }

  /** The copies of an `everyInstance` delivery share their id, by which the next page begins. So they stay together. */
  shown<Row extends { readonly id: string }>(found: readonly Row[]): readonly Row[] {
    const beyond = found[PAGE_SIZE]?.id;
    const whole = found.filter(({ id }) => id !== beyond);
    return whole.length > 0 ? whole : found;
  }

  links(found: readonly { readonly id: string }[]): Content {
    const { after } = this.range;
    const next = found.length > PAGE_SIZE && this.shown(found).at(-1)!.id;
    if (!after && !next) return undefined;
    const starts = [...this.earlier, after ?? FIRST];
    return html`<nav class="buttons" aria-label="More deliveries" data-key="paging">
      ${after && linkButton(this.addressOf([FIRST]), 'First page')}
      ${starts.length > 1 && linkButton(this.addressOf(this.earlier), 'Previous page')}
      ${next && linkButton(this.addressOf([...starts, next]), 'Next page')}
    </nav>`;
  }

  /** Of the page that begins at the last of `starts`. */
  private addressOf(starts: readonly string[]): string {
    const start = starts.at(-1);
    const earlier = starts.slice(-MOST_EARLIER - 1, -1).join('.') || undefined;
    return addressOf(this.page, { ...this.filter, after: start === FIRST ? undefined : start, earlier });
  }
}
