import { type ContextPropagator, DurableEventsModule } from 'nestjs-context-events/durable';
import { PinoLogger } from 'nestjs-pino';

function pinoPropagator(pino: PinoLogger): ContextPropagator<string | number> {
  return {
    name: 'pino',
    capture: () => pino.logger.bindings().req?.id,
    restore: (id, run) => pino.runInContext(run, { bindings: id === undefined ? {} : { req: { id } } }),
  };
}

/** For the imports of `AppModule`, beside `LoggerModule`. */
export const durableEvents = DurableEventsModule.forRootAsync({
  inject: [PinoLogger],
  useFactory: (pino: PinoLogger) => ({
    connectionString: process.env.DATABASE_URL,
    propagators: [pinoPropagator(pino)],
  }),
});
