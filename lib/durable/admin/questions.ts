import { randomUUID } from 'node:crypto';
import type { DeliveryBatch, DeliveryFilter } from '../store/delivery-admin.js';
import type { DeliveryChanger } from '../store/delivery-changer.js';
import { UnknownDeliveriesError } from './admin-errors.js';
import type { Scope } from './changes.js';

const KEPT_SECONDS = 3600;
/** The last part. With it, a question that counted nothing differs from one that has expired. */
const END = '';

/** What an operator is asked to confirm. */
export interface Question {
  readonly id: string;
  /** How many deliveries the action would take now. */
  readonly count: number;
}

/**
 * Counts the deliveries of a filter, and notes their ids in the store, since any instance may get the answer. No time
 * could stand for the ids: deliveries age, fall due, fail and commit late.
 */
export async function putQuestion(changer: DeliveryChanger, filter: DeliveryFilter): Promise<Question> {
  const id = randomUUID();
  let part = 0;
  let count = 0;
  for await (const batch of changer.find(filter)) {
    await changer.keepQuestionPart(id, part, JSON.stringify(batch), KEPT_SECONDS);
    part++;
    count += batch.ids.length;
  }
  await changer.keepQuestionPart(id, part, END, KEPT_SECONDS);
  return { id, count };
}

/** The deliveries that the question counted, and that still pass the filter. */
export async function confirmedScope(
  changer: DeliveryChanger,
  questionId: string,
  filter: DeliveryFilter,
): Promise<Scope> {
  const first = await changer.questionPart(questionId, 0);
  if (first === undefined)
    throw new UnknownDeliveriesError('The question has expired, so nothing was done. Ask it again.');

  return async function* () {
    let text: string | undefined = first;
    for (let next = 1; text !== undefined && text !== END; next++) {
      yield* narrowed(filter, JSON.parse(text) as DeliveryBatch);
      text = await changer.questionPart(questionId, next);
    }
  };
}

function narrowed(filter: DeliveryFilter, batch: DeliveryBatch): DeliveryFilter[] {
  const { listenerId = batch.listenerId, instance = batch.instance } = filter;
  if (listenerId !== batch.listenerId || instance !== batch.instance) return [];
  const chosen = new Set(filter.ids ?? batch.ids);
  return [{ ...filter, ...batch, ids: batch.ids.filter((id) => chosen.has(id)) }];
}
