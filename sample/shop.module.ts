import type { IncomingMessage } from 'node:http';
import { PGlite } from '@electric-sql/pglite';
import { type DynamicModule, Module, type OnApplicationShutdown } from '@nestjs/common';
import { ClsModule, type ClsService } from 'nestjs-cls';
import { EventsModule } from 'nestjs-context-events';
import { clsPropagator } from 'nestjs-context-events/cls';
import { DurableEventsModule } from 'nestjs-context-events/durable';
import { OrdersController } from './orders.controller.js';
import { Billing, Buyer, Mailer, Status, Stock } from './shop.listeners.js';

// The shop's own data, in memory.
async function openDatabase(): Promise<PGlite> {
  const database = await PGlite.create();
  await database.exec('CREATE TABLE orders (id serial PRIMARY KEY, item text)');
  return database;
}

function noteTenant(cls: ClsService, request: IncomingMessage): void {
  cls.set('tenant', request.headers['x-tenant'] ?? 'north');
}

@Module({
  imports: [EventsModule.forRoot(), ClsModule.forRoot({ middleware: { mount: true, setup: noteTenant } })],
  controllers: [OrdersController],
  providers: [{ provide: PGlite, useFactory: openDatabase }, Stock, Buyer, Mailer, Billing, Status],
})
export class ShopModule implements OnApplicationShutdown {
  constructor(private readonly database: PGlite) {}

  static storingJobsIn(dataDir: string): DynamicModule {
    const propagators = [clsPropagator(['tenant'])];
    return { module: ShopModule, imports: [DurableEventsModule.forRoot({ dataDir, propagators })] };
  }

  onApplicationShutdown(): Promise<void> {
    return this.database.close();
  }
}
