import type { IncomingMessage } from 'node:http';
import { PGlite } from '@electric-sql/pglite';
import { type DynamicModule, Inject, Module, type OnApplicationShutdown } from '@nestjs/common';
import { drizzle, PgliteDatabase } from 'drizzle-orm/pglite';
import { ClsModule, type ClsService } from 'nestjs-cls';
import { EventsModule } from 'nestjs-context-events';
import { clsPropagator } from 'nestjs-context-events/cls';
import { DurableEventsModule } from 'nestjs-context-events/durable';
import { Exports, ExportsController } from './exports.js';
import { OrdersController } from './orders.controller.js';
import { Billing, Buyer, Mailer, Office, Status, Stock } from './shop.listeners.js';

type Database = PgliteDatabase & { $client: PGlite };

// The shop's own data, in memory.
async function openDatabase(): Promise<Database> {
  const database = drizzle(await PGlite.create());
  await database.execute('CREATE TABLE orders (id serial PRIMARY KEY, item text)');
  return database;
}

function noteTenant(cls: ClsService, request: IncomingMessage): void {
  cls.set('tenant', request.headers['x-tenant'] ?? 'north');
}

@Module({
  imports: [EventsModule.forRoot(), ClsModule.forRoot({ middleware: { mount: true, setup: noteTenant } })],
  controllers: [OrdersController, ExportsController],
  providers: [
    { provide: PgliteDatabase, useFactory: openDatabase },
    Stock,
    Buyer,
    Mailer,
    Billing,
    Office,
    Exports,
    Status,
  ],
})
export class ShopModule implements OnApplicationShutdown {
  constructor(@Inject(PgliteDatabase) private readonly database: Database) {}

  static storingJobsIn(dataDir: string): DynamicModule {
    const propagators = [clsPropagator(['tenant'])];
    return { module: ShopModule, imports: [DurableEventsModule.forRoot({ dataDir, propagators })] };
  }

  onApplicationShutdown(): Promise<void> {
    return this.database.$client.close();
  }
}
