import { labelOf } from '../../events/named-event.js';
import type { Publication, PublishOptions } from '../../events/publication.js';
import type { NewDelivery } from '../store/new-delivery.js';

/** In the options of a publish by `submit`. */
export const SUBMISSION = Symbol('submission');

export interface SubmittingOptions extends PublishOptions {
  readonly [SUBMISSION]?: Submission;
}

/** A durable listener, of any instance, that hears the event unless its filters refuse it. */
export interface Candidate {
  readonly id: string;
  readonly everyInstance: boolean;
  /** Only those that the publisher applies. */
  readonly hasFilters: boolean;
}

/** Of the deliveries of one publish, marks that whose id `submit` gives out. */
export function markSubmitted(deliveries: NewDelivery[], publication: Publication): NewDelivery[] {
  const options: SubmittingOptions | undefined = publication.options;
  return options?.[SUBMISSION]?.mark(deliveries, publication) ?? deliveries;
}

/** One call of `submit`, which has to end in one delivery. It throws as soon as it is certain that it cannot. */
export class Submission {
  private readonly candidates: readonly Candidate[];
  private marked: { readonly id: string; readonly publication: Publication } | undefined;

  constructor(
    private readonly event: unknown,
    hearing: readonly Candidate[],
    listenerId: string | undefined,
  ) {
    if (hearing.length === 0) {
      throw this.error(
        'no durable listener hears it. Give it a listener with the option "durable". If a worker has one, start ' +
          'that worker once before submitting.',
      );
    }
    this.candidates = hearing.filter(({ id }) => id === (listenerId ?? id));
    if (this.candidates.length === 0) {
      throw this.error(
        `no durable listener ${JSON.stringify(listenerId)} hears it. Use one of: ${idsOf(hearing)}.`,
      );
    }
    this.checkChoice(this.candidates.filter(({ hasFilters }) => !hasFilters));
  }

  /** Once the publish has resolved. */
  get delivery(): { readonly id: string; readonly publication: Publication } {
    if (this.marked) return this.marked;
    throw this.refusal();
  }

  /** A throw rejects the publish, so the event is stored for no listener. */
  mark(deliveries: NewDelivery[], publication: Publication): NewDelivery[] {
    if (this.marked) return deliveries;
    const wanting = this.candidates.filter(({ id }) =>
      deliveries.some(({ listenerId }) => listenerId === id),
    );
    if (wanting.length === 0) throw this.refusal();
    this.checkChoice(wanting);
    const chosen = deliveries.find(({ listenerId }) => listenerId === wanting[0]!.id)!;
    this.marked = { id: chosen.id, publication };
    return deliveries.map((each) => (each === chosen ? { ...each, isSubmitted: true } : each));
  }

  private checkChoice(chosen: readonly Candidate[]): void {
    if (chosen.length > 1) {
      throw this.error(
        `several durable listeners hear it: ${idsOf(chosen)}. Name the one whose result you want, as "listenerId".`,
      );
    }
    if (chosen[0]?.everyInstance) {
      throw this.error(
        `${chosen[0].id} runs on every instance, and so has no single result. Use publishEvent.`,
      );
    }
  }

  private refusal(): Error {
    return this.error(
      `the "condition" or "source" of ${idsOf(this.candidates)} refuses it, so it has no delivery. For an event ` +
        'that may go unheard, use publishEvent.',
    );
  }

  private error(reason: string): Error {
    return new Error(`Cannot submit ${labelOf(this.event)}: ${reason}`);
  }
}

function idsOf(candidates: readonly Candidate[]): string {
  return candidates.map(({ id }) => id).join(', ');
}
