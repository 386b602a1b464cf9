import { Module } from '@nestjs/common';
import { EventsModule } from 'nestjs-context-events';
import { OrdersController } from './orders.controller.js';
import { Buyer, Status, Stock } from './shop.listeners.js';

@Module({
  imports: [EventsModule.forRoot()],
  controllers: [OrdersController],
  providers: [Stock, Buyer, Status],
})
export class ShopModule {}
