/** Stops the writing of a body that can no longer fit. */
export class TooLarge extends Error {}

/** A reference takes a digit and a separator. */
const LEAST_PER_REFERENCE = 2;

/** Follows the size of a body while it is written, so that time and memory follow the limit and not the event. */
export class SizeLimit {
  private characters = 0;
  /** Counted apart, since a long list has its characters only when its last item is written. */
  private references = 0;
  private field: { readonly name: string; readonly from: number } | undefined;
  private largest: { readonly name: string; readonly size: number } | undefined;

  constructor(private readonly maxBytes: number) {}

  addEntry(length: number): void {
    this.characters += length;
    if (this.characters > this.maxBytes) throw new TooLarge();
  }

  addReference(): void {
    this.references++;
    if (this.references * LEAST_PER_REFERENCE > this.maxBytes) throw new TooLarge();
  }

  /** Before a text or bytes are copied. Equal ones are stored once, so only one that cannot fit alone is refused. */
  checkPiece(length: number): void {
    if (length > this.maxBytes) this.addEntry(length);
  }

  checkBody(body: string): void {
    if (Buffer.byteLength(body) > this.maxBytes) throw new TooLarge();
  }

  /** What follows belongs to this field of the root. */
  beginField(name: string): void {
    this.field = { name, from: this.size };
  }

  endField(): void {
    if (!this.field) return;
    const size = this.size - this.field.from;
    if (size > (this.largest?.size ?? -1)) this.largest = { name: this.field.name, size };
    this.field = undefined;
  }

  refusal(place: string): RangeError {
    this.endField();
    const field = this.largest ? `, mostly in "${this.largest.name}"` : '';
    return new RangeError(
      `Cannot store ${place}: it takes too many bytes${field}, and maxEventBytes is ${this.maxBytes}. ` +
        `Store a reference in ${this.largest ? 'that field' : 'its place'}, or raise maxEventBytes.`,
    );
  }

  private get size(): number {
    return this.characters + this.references;
  }
}
