import type { StoreInquiry } from '../durable-port.js';
import type { ReceivedTypes } from '../store/presence.js';
import type { EventStore } from '../store/event-store.js';
import { storedKey } from '../store/stored-key.js';
import type { ClusterMember } from './cluster-member.js';
import type { RemoteListeners } from './remote-listeners.js';

export interface InquiryParts {
  readonly open: () => Promise<EventStore>;
  /** It is there once the app is refreshed. */
  readonly member: () => ClusterMember;
  readonly remoteListeners: RemoteListeners;
}

/** Answers a broker's receiver, with what all instances have stored. */
export class Inquiry implements StoreInquiry {
  constructor(private readonly parts: InquiryParts) {}

  async isPaused(listenerId: string): Promise<boolean> {
    return (await this.parts.open()).admin.reader.isPaused(listenerId);
  }

  async heldKeys(listenerId: string, keys: readonly string[]): Promise<Set<string>> {
    const { cluster } = await this.parts.open();
    const storedKeys = keys.map(storedKey);
    const held = new Set(await cluster.heldKeys(listenerId, storedKeys));
    return new Set(keys.filter((_, index) => held.has(storedKeys[index]!)));
  }

  async receivedTypes(listenerId: string): Promise<ReceivedTypes[]> {
    await this.parts.member().look();
    return this.parts.remoteListeners.typesReceivedBy(listenerId);
  }

  checkWritable(): Promise<void> {
    return this.parts.member().stayAlive();
  }
}
