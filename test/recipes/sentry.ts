import * as Sentry from '@sentry/node';
import type { ErrorHandler } from 'nestjs-context-events';
import type { ContextPropagator } from 'nestjs-context-events/durable';

export const sentryPropagator: ContextPropagator<Sentry.Event['tags']> = {
  name: 'sentry',
  capture: () => ({ ...Sentry.getIsolationScope().getScopeData().tags }),
  restore: (tags, run) =>
    Sentry.withIsolationScope((scope) => {
      scope.setTags(tags ?? {});
      return run();
    }),
};

export const errorHandler: ErrorHandler = (error, { listenerId }) => {
  Sentry.captureException(error, { tags: { listenerId } });
  throw error; // so that it is still logged, or rejects its publish
};
