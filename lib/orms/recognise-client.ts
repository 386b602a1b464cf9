import { types } from 'node:util';
import { chainOfClass } from '../support/reflection.js';
import type { LibraryClients, Peek } from './database-library.js';
import { LIBRARIES } from './libraries.js';

export interface RecognisedClient {
  /** The object to intercept. It is the same for all that stand for one client, as an ORM and its manager do. */
  readonly client: object;
  readonly library: LibraryClients;
}

export const FOLLOWED_LIBRARIES = LIBRARIES.filter(({ clients }) => clients).map(({ name }) => name);

/** For a value that the user has named as a client, and which may therefore be read. */
export function recogniseClient(value: unknown): RecognisedClient | undefined {
  if (Object(value) !== value) return undefined;
  const peek: Peek = (key) => Reflect.get(value as object, key);
  try {
    // A catch-all Proxy would pass for any library.
    return peek('no such member') === undefined ? find(value as object, peek) : undefined;
  } catch {
    return undefined;
  }
}

/** For any provider: runs no getter and reads no Proxy. Of those, only Prisma's are clients. */
export function glimpseClient(value: unknown): boolean {
  if (Object(value) !== value) return false;
  if (!types.isProxy(value)) return looksLikeClient(value as object);
  try {
    return '_originalClient' in (value as object);
  } catch {
    return false;
  }
}

export function isClientClass(type: unknown): boolean {
  if (types.isProxy(type)) return false;
  const [prototype] = chainOfClass(type);
  return prototype !== undefined && looksLikeClient(prototype);
}

function looksLikeClient(value: object): boolean {
  return find(value, peekWithoutRunning(value)) !== undefined;
}

function find(value: object, peek: Peek): RecognisedClient | undefined {
  for (const { clients } of LIBRARIES) {
    const client = clients?.find(value, peek);
    if (clients && client) return { client, library: clients };
  }
  return undefined;
}

export function peekWithoutRunning(value: object): Peek {
  return (key) => {
    for (let link: unknown = value; link && !types.isProxy(link); link = Object.getPrototypeOf(link)) {
      const descriptor = Object.getOwnPropertyDescriptor(link, key);
      if (descriptor) return descriptor.value as unknown;
    }
    return undefined;
  };
}
