import { type ContextId, ContextIdFactory, type ModuleRef } from '@nestjs/core';
import { NamedEvent } from '../events/named-event.js';
import type { Publication } from '../events/publication.js';

/** The caller's scope if it passed one, or else one for this publish in which `REQUEST` is the event, or a named one's payload. */
export function scopeOf(publication: Publication, moduleRef: ModuleRef, isTreeDurable: boolean): ContextId {
  if (publication.options?.contextId) return publication.options.contextId;
  const request = publication.bare instanceof NamedEvent ? publication.payload : publication.bare;
  if (!publication.scope) {
    publication.scope = createScope(request);
    moduleRef.registerRequestByContextId(request, publication.scope);
  }
  if (!isTreeDurable || publication.scope.payload === undefined) return publication.scope;
  // Nest 11.0.0 leaves it to the entry point to give a durable provider the strategy's payload as `REQUEST`.
  const tenantScope = createScope(request);
  moduleRef.registerRequestByContextId(tenantScope.payload, tenantScope);
  return tenantScope;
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
