// An app that knows nothing of this package. shop.patch makes its mailer durable.
import { Injectable, Module } from '@nestjs/common';
import { EventEmitter2, EventEmitterModule, OnEvent } from '@nestjs/event-emitter';
import { TypeOrmModule } from '@nestjs/typeorm';
import { Column, DataSource, Entity, PrimaryColumn } from 'typeorm';

const url = process.env.DATABASE_URL;

@Entity()
class Order {
  @PrimaryColumn() id!: string;
  @Column() total!: number;
}

@Injectable()
export class Orders {
  constructor(
    private readonly dataSource: DataSource,
    private readonly emitter: EventEmitter2,
  ) {}

  async place(id: string, total: number) {
    await this.dataSource.transaction(async (manager) => {
      await manager.save(Order, { id, total });
      this.emitter.emit('order.placed', { id });
      if (total > 100) throw new Error('The card was declined');
    });
  }
}

@Injectable()
class Mailer {
  @OnEvent('order.placed')
  confirm(order: { id: string }) {
    console.log(`mailed ${order.id}`);
  }
}

@Injectable()
class Statistics {
  @OnEvent('order.placed')
  count(order: { id: string }) {
    console.log(`counted ${order.id}`);
  }
}

@Module({
  imports: [
    TypeOrmModule.forRoot({ type: 'postgres', url, entities: [Order], synchronize: true }),
    EventEmitterModule.forRoot(),
  ],
  providers: [Orders, Mailer, Statistics],
})
export class AppModule {}
