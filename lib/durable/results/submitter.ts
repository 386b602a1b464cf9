import type { PluginHost } from '../../context/plugin-host.js';
import { checkEvent } from '../../events/event-type.js';
import { labelOf } from '../../events/named-event.js';
import { Publication, publishRules } from '../../events/publication.js';
import { aName, checkOptions, type Rules } from '../../support/check-options.js';
import type { TransactionPort } from '../../transactions/transaction-port.js';
import type { ClusterMember } from '../cluster/cluster-member.js';
import type { RemoteListeners } from '../cluster/remote-listeners.js';
import type { DurableListener } from '../durable-listener.js';
import type { SubmitOptions } from '../event-publications.js';
import { type Candidate, Submission, SUBMISSION, type SubmittingOptions } from '../publish/submission.js';
import type { Uncommitted } from './uncommitted.js';

const RULES: Rules<SubmitOptions> = { ...publishRules, listenerId: aName };

export interface SubmitterParts {
  readonly host: PluginHost;
  readonly transactions: TransactionPort;
  readonly listeners: ReadonlyMap<string, DurableListener>;
  readonly remoteListeners: RemoteListeners;
  /** Nothing until the app is refreshed. */
  readonly member: () => ClusterMember | undefined;
}

/** Publishes an event, and learns the id of its delivery. */
export class Submitter {
  constructor(
    private readonly parts: SubmitterParts,
    private readonly uncommitted: Uncommitted,
  ) {}

  async submit(event: unknown, given: SubmitOptions): Promise<string> {
    const { host, transactions } = this.parts;
    checkOptions('submit()', given, RULES);
    checkEvent(event);
    const member = this.parts.member();
    if (!member) {
      throw new Error(
        `Cannot submit ${labelOf(event)}: its listeners are not known before the app is refreshed. Submit from ` +
          'onApplicationBootstrap, or later.',
      );
    }
    if (member.isStale()) await member.catchUp();
    const { listenerId, ...publishOptions } = given;
    const submission = new Submission(event, this.hearing(event), listenerId);
    const options: SubmittingOptions = { ...publishOptions, [SUBMISSION]: submission };
    await host.context.publishEvent(event, options);
    const { id, publication } = submission.delivery;
    const transaction = transactions.transactionOf(publication);
    if (transaction) this.uncommitted.add(id, transaction);
    return id;
  }

  private hearing(event: unknown): Candidate[] {
    const { host, listeners, remoteListeners } = this.parts;
    const bare = new Publication(event, host.context).bare as object;
    const local = [...listeners.values()].filter((listener) => listener.hears(bare));
    const remote = remoteListeners.hearing(bare).map(({ id, listenerVersions }) => ({
      id,
      everyInstance: listenerVersions.some(({ everyInstance }) => everyInstance),
      hasFilters: false,
    }));
    return [...local, ...remote];
  }
}
