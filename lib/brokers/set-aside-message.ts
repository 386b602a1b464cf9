import { isUtf8 } from 'node:buffer';
import { promisify } from 'node:util';
import { gunzip, gzip } from 'node:zlib';
import { DurableEvent } from '../serialization/durable-event-decorator.js';
import { describeError } from '../support/log.js';
import { isCloudEventHeader } from './message/cloud-event.js';
import { UnreadableMessage } from './message/event-reader.js';
import type { IncomingMessage } from './transport.js';

const LONGEST_CAUSE = 2000;
const FIRST_BYTES = 4096;

/** A message that could not be published as it came, as the store keeps it. */
@DurableEvent('broker.set-aside')
export class SetAsideMessage {
  key?: string;
  /** Why its first try has failed. Missing if it had none, because it waits for its key or for another instance. */
  cause?: string;
  /** The cause lay with a listener, so a retry may help. */
  isRetried?: boolean;
  /** The size of the whole, if `body` has only the first bytes. */
  cutFromBytes?: number;
  /** The whole in that case. Earlier releases did not keep it. */
  gzipped?: Buffer;

  private constructor(
    /** Text where it can be, so that an operator can read it. */
    readonly body: string | Buffer,
    readonly headers: IncomingMessage['headers'],
  ) {}

  /** A body of over `plainBytes` is compressed. */
  static async of({ body, headers }: IncomingMessage, plainBytes: number): Promise<SetAsideMessage> {
    // Other headers may hold tokens.
    const own = Object.fromEntries(Object.entries(headers).filter(([name]) => isCloudEventHeader(name)));
    if (body.length <= plainBytes) return new SetAsideMessage(isUtf8(body) ? body.toString() : body, own);
    const kept = new SetAsideMessage(body.toString('utf8', 0, FIRST_BYTES), own);
    kept.cutFromBytes = body.length;
    kept.gzipped = await promisify(gzip)(body);
    return kept;
  }

  noteFailure(error: unknown): void {
    this.cause = describeError(error).message.slice(0, LONGEST_CAUSE);
    this.isRetried = !(error instanceof UnreadableMessage);
  }

  /** That of its first try, if it had one. */
  failure(): Error | undefined {
    if (this.cause === undefined) return undefined;
    return this.isRetried ? new Error(this.cause) : new UnreadableMessage(this.cause);
  }

  async message(): Promise<IncomingMessage> {
    const { body, headers, gzipped, cutFromBytes } = this;
    if (gzipped) return { body: await promisify(gunzip)(gzipped), headers };
    if (cutFromBytes === undefined) return { body: Buffer.from(body), headers };
    throw new UnreadableMessage(
      `The message has ${cutFromBytes} bytes, and only its first bytes were kept. Have it sent again.`,
    );
  }
}
