import type { INestApplicationContext, Type } from '@nestjs/common';
import { NestFactory } from '@nestjs/core';
import { DurableEventsModule } from 'nestjs-context-events/durable';

/** For the imports of `AppModule`. */
export const durableEvents = DurableEventsModule.forRootAsync({
  useFactory: () => ({
    connectionString: process.env.DATABASE_URL,
    workers: process.env.EVENT_WORKERS !== 'off',
  }),
});

export async function runScript(appModule: Type, script: (app: INestApplicationContext) => Promise<void>) {
  process.env.EVENT_WORKERS = 'off';
  const app = await NestFactory.createApplicationContext(appModule);
  try {
    await script(app);
  } finally {
    await app.close();
  }
}
