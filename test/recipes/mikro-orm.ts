import { type MikroORM, RequestContext } from '@mikro-orm/core';
import type { ContextPropagator } from 'nestjs-context-events/durable';

export function mikroOrmPropagator(orm: MikroORM): ContextPropagator {
  return {
    name: 'mikro-orm',
    capture: () => undefined,
    restore: (_, run) => RequestContext.create(orm.em, run),
  };
}
