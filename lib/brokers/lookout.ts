import { setImmediate } from 'node:timers/promises';
import type { ReceivedTypes, StoreInquiry } from '../durable/durable-port.js';
import { DONE } from '../support/promises.js';

/** What the store said after a message had come. */
export interface Look {
  readonly isPaused: boolean;
  /** The keys of which a message is set aside. */
  readonly heldKeys: ReadonlySet<string>;
  /** What the group's instances receive. Empty unless some message has asked for it. */
  readonly received: readonly ReceivedTypes[];
}

interface Questions {
  readonly keys: Set<string>;
  needsTypes: boolean;
}

/**
 * Asks the store about each message that comes, since another instance may have been the reader until just now. The
 * messages that come during one look share the next.
 */
export class Lookout {
  private next: { readonly questions: Questions; readonly look: Promise<Look> } | undefined;
  private last: Promise<unknown> = DONE;

  constructor(
    private readonly listenerId: string,
    private readonly inquiry: StoreInquiry,
    private readonly persist: (look: () => Promise<Look>) => Promise<Look>,
  ) {}

  ask(key: string | undefined, needsTypes: boolean): Promise<Look> {
    if (!this.next) {
      const questions: Questions = { keys: new Set(), needsTypes: false };
      this.next = { questions, look: this.lookAfter(this.last, questions) };
      this.last = this.next.look.catch(() => {});
    }
    const { questions, look } = this.next;
    if (key !== undefined) questions.keys.add(key);
    questions.needsTypes ||= needsTypes;
    return look;
  }

  private async lookAfter(before: Promise<unknown>, questions: Questions): Promise<Look> {
    await Promise.all([before, setImmediate()]);
    this.next = undefined;
    return this.persist(() => this.look(questions));
  }

  private async look({ keys, needsTypes }: Questions): Promise<Look> {
    const { inquiry, listenerId } = this;
    const [isPaused, heldKeys, received] = await Promise.all([
      inquiry.isPaused(listenerId),
      keys.size > 0 ? inquiry.heldKeys(listenerId, [...keys]) : keys,
      needsTypes ? inquiry.receivedTypes(listenerId) : [],
    ]);
    return { isPaused, heldKeys, received };
  }
}
