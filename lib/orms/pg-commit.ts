import { entryOf } from '../support/maps.js';
import type { Method } from './interceptor.js';
import type { LastStatement } from './moments.js';

// A statement and the COMMIT behind it, in one write to the socket. The values stay parameters, so they show in no log
// and no trace. If the statement fails, the server skips the COMMIT.

/** What pg gives a query to send itself through, as it does a cursor. */
interface Protocol {
  readonly stream: { cork?(): void; uncork?(): void };
  parse(message: { text: string }): void;
  bind(message: { values?: readonly unknown[] }): void;
  execute(message: object): void;
  sync(): void;
}

type Callback = (error: Error | null, result?: unknown) => void;

type QueryClass = new (config: { text: string; callback: Callback }) => Query;

interface Query {
  readonly text: string;
  submit(protocol: Protocol): void;
  handleDataRow(): void;
  handleCommandComplete(message: unknown, protocol: Protocol): void;
}

interface Client {
  readonly constructor: { readonly Query: QueryClass };
  /** pg-native has none. */
  readonly connection?: Partial<Protocol>;
  readonly readyForQuery?: boolean;
  readonly getTransactionStatus?: () => unknown;
}

const BARE_COMMIT = /^\s*COMMIT\s*;?\s*$/i;

/** Only a plain `COMMIT` of a transaction that is known to be sound, on a client with nothing under way. */
export function canCommitBehind(handle: object, text: unknown): boolean {
  const client = handle as Client;
  return (
    client.readyForQuery === true &&
    client.getTransactionStatus?.() === 'T' &&
    typeof client.connection?.parse === 'function' &&
    typeof client.constructor.Query === 'function' &&
    BARE_COMMIT.test(String(text))
  );
}

/** Settles as the `COMMIT` does. If the statement is refused, the transaction has been rolled back when this rejects. */
export function commitBehind(handle: object, query: Method, statement: LastStatement): Promise<unknown> {
  const { Query: Base } = (handle as Client).constructor;
  const Commit = entryOf(commitClasses, Base, () => commitClassOn(Base));
  return new Promise((resolve, reject) => {
    const commit = new Commit(statement, (error, result) => {
      if (!error) return resolve(result);
      const { severity } = error as { severity?: unknown };
      if (commit.hasBegun || !severity) return reject(error);
      const refusal = Object.assign(statement.explain(error), { severity });
      query.call(handle, 'ROLLBACK', () => reject(refusal));
    });
    query.call(handle, commit);
  });
}

type CommitClass = new (statement: LastStatement, callback: Callback) => { readonly hasBegun: boolean };

/** For each copy of pg. */
const commitClasses = new WeakMap<object, CommitClass>();

function commitClassOn(Base: QueryClass): CommitClass {
  return class Commit extends Base {
    /** The statement has succeeded, so what comes now is the answer to `COMMIT`. */
    hasBegun = false;
    readonly #statement: LastStatement;

    constructor(statement: LastStatement, callback: Callback) {
      super({ text: 'COMMIT', callback });
      this.#statement = statement;
    }

    override submit(protocol: Protocol): void {
      protocol.stream.cork?.();
      for (const { text, values } of [this.#statement, { text: this.text, values: [] }]) {
        protocol.parse({ text });
        protocol.bind({ values });
        protocol.execute({});
      }
      protocol.sync();
      protocol.stream.uncork?.();
    }

    override handleDataRow(): void {}

    override handleCommandComplete(message: unknown, protocol: Protocol): void {
      if (this.hasBegun) super.handleCommandComplete(message, protocol);
      this.hasBegun = true;
    }
  };
}
