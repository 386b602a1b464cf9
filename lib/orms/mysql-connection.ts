import { promisify } from 'node:util';
import type { OnMysql } from './recogniser.js';

/** Of `mysql2` or `mysql`. */
interface WithCallbacks {
  query(text: string, callback: (error: Error | null, result: unknown) => void): unknown;
}

/** Of `mysql2/promise`. */
export interface WithPromises {
  query(text: string): Promise<[result: unknown, fields: unknown]>;
}

/** `connect` throws or rejects if the transaction has ended. */
export function throughCallbacks(connect: () => unknown): OnMysql {
  return throughQuery(async (text) => {
    const connection = (await connect()) as WithCallbacks;
    return promisify(connection.query.bind(connection))(text);
  });
}

export function throughPromises(connection: WithPromises): OnMysql {
  return throughQuery(async (text) => (await connection.query(text))[0]);
}

/** The values are put in here, since the app's `queryFormat` may know no `?`. They are base64, which needs no escape. */
export function throughQuery(query: (text: string) => Promise<unknown>): OnMysql {
  return {
    async onMysql(text, values) {
      const rest = [...values];
      const result = await query(text.replaceAll('?', () => `'${String(rest.shift())}'`));
      return Array.isArray(result) ? (result as unknown[]) : [];
    },
  };
}
