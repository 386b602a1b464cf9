import { withoutUndefined } from '../../support/check-options.js';
import type { DeliveryAdmin } from '../store/event-store.js';
import { unescapeListenerId } from '../store/listener-id.js';
import { isOpen } from '../store/results.js';

/** `value` is missing if this process cannot read it. */
export interface Reported {
  readonly value?: unknown;
}

/** What the listener of one delivery has reported, and how a submitted one has ended. */
export interface DeliveryReport {
  /** For a repeat that was dropped, that of the delivery which it stands for. */
  readonly id: string;
  readonly listenerId: string;
  /** Missing while it is in the store. */
  readonly end?: 'delivered' | 'cancelled';
  readonly progress?: Reported;
  readonly result?: Reported;
}

/** Nothing if the store has neither the delivery nor its end. */
export async function readReport(
  results: DeliveryAdmin['results'],
  id: string,
  readValue: (text: string) => unknown,
): Promise<DeliveryReport | undefined> {
  const found = (await results.find([id])).get(id);
  if (!found || found.state === 'unknown') return undefined;
  const reported = (text: string | null | undefined): Reported | undefined => {
    if (typeof text !== 'string') return undefined;
    try {
      return { value: readValue(text) };
    } catch {
      return {};
    }
  };
  const ended = isOpen(found) ? undefined : found;
  return withoutUndefined({
    id: found.id,
    listenerId: unescapeListenerId(found.listener),
    end: ended?.state,
    progress: reported((await results.progressOf([found.id])).get(found.id)),
    result: reported(ended?.value),
  });
}
