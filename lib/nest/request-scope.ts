import { type ContextId, ContextIdFactory, type ModuleRef } from '@nestjs/core';
import type { Publication } from '../events/publication.js';

/** The caller's scope if it passed one, or else one for this publish in which `REQUEST` is the event. */
export function scopeOf(publication: Publication, moduleRef: ModuleRef): ContextId {
  const existing = publication.options?.contextId ?? publication.scope;
  if (existing) return existing;
  publication.scope = createScope(publication.bare);
  moduleRef.registerRequestByContextId(publication.bare, publication.scope);
  return publication.scope;
}

function createScope(event: unknown): ContextId {
  try {
    // Through the app's `ContextIdStrategy`, if it has one, so that durable providers find their tenant.
    return ContextIdFactory.getByRequest(event as object, []);
  } catch {
    // A strategy that reads only HTTP requests: the event gets a scope that it shares with no tenant.
    return ContextIdFactory.create();
  }
}
