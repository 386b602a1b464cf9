import type { INestApplicationContext } from '@nestjs/common';
import { asShutdownEvent } from '../events/built-in-event.js';
import { aFunction, anArrayOf, anObject, checkOptions, checkValue } from '../support/check-options.js';
import { logError } from '../support/log.js';
import { attempt } from '../support/promises.js';
import {
  ApplicationFailedEvent,
  ApplicationPreparedEvent,
  ApplicationReadyEvent,
  ApplicationStartedEvent,
  ApplicationStartingEvent,
} from './boot-events.js';
import { BootAudience } from './boot-audience.js';

/** The argument of `runApplication`. */
export interface RunOptions<App extends INestApplicationContext> {
  /** Makes the app. Give Nest `abortOnError: false`, or it ends the process when a provider cannot be made. */
  readonly create: () => App | Promise<App>;
  /** Runs after `init()`: the place for `listen`. */
  readonly start?: (app: App) => unknown;
  /** Listener objects that hear the boot events, even before there is a container, and then the app's events. */
  readonly listeners?: readonly object[];
}

const ERROR_PREFIX = 'runApplication()';

/**
 * Creates, initialises and starts an app, and publishes an event at each step. If a step fails it publishes
 * `ApplicationFailedEvent`, closes the app and rethrows.
 *
 * @example
 * ```ts
 * const app = await runApplication({
 *   create: () => NestFactory.create(AppModule, { abortOnError: false }),
 *   start: (app) => app.listen(3000),
 * });
 * ```
 */
export async function runApplication<App extends INestApplicationContext>(
  options: RunOptions<App>,
): Promise<App> {
  checkOptions(ERROR_PREFIX, options, {
    create: aFunction,
    start: aFunction,
    listeners: anArrayOf(anObject),
  });
  checkValue(ERROR_PREFIX, 'create', options.create, aFunction);
  const audience = new BootAudience(ERROR_PREFIX, options.listeners ?? []);
  let app: App | undefined;
  try {
    await audience.tellEarly(new ApplicationStartingEvent(options));
    app = await options.create();
    await audience.join(app);
    await audience.tellEarly(new ApplicationPreparedEvent(app));
    await app.init();
    await audience.tell(new ApplicationStartedEvent(app));
    await options.start?.(app);
    await audience.tell(new ApplicationReadyEvent(app));
    return app;
  } catch (error) {
    const log = (later: unknown): void => logError('Cleaning up after a failed start-up failed too', later);
    await audience.tellEarly(asShutdownEvent(new ApplicationFailedEvent(app ?? options, error))).catch(log);
    await attempt(() => app?.close()).catch(log);
    throw error;
  }
}
