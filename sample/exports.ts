import { setTimeout as sleep } from 'node:timers/promises';
import {
  Controller,
  Get,
  Header,
  HttpCode,
  Injectable,
  NotFoundException,
  Param,
  ParseUUIDPipe,
  Post,
} from '@nestjs/common';
import { PgliteDatabase } from 'drizzle-orm/pglite';
import { type Delivery, OnApplicationEvent } from 'nestjs-context-events';
import { type DeliveryStatus, DurableEvent, EventPublications } from 'nestjs-context-events/durable';
import { orders } from './orders.controller.js';
import { heard } from './print.js';

@DurableEvent('export.requested')
class ExportRequested {}

/** A real app also checks that the export belongs to whoever asks for it. */
@Controller('exports')
export class ExportsController {
  constructor(private readonly publications: EventPublications) {}

  @Post()
  @HttpCode(202)
  async request(): Promise<{ id: string }> {
    return { id: await this.publications.submit(new ExportRequested()) };
  }

  @Get(':id')
  async status(@Param('id', ParseUUIDPipe) id: string): Promise<Pick<DeliveryStatus, 'state' | 'progress'>> {
    const { state, progress } = await this.publications.status(id);
    if (state === 'unknown') throw new NotFoundException('There is no such export.');
    return { state, progress };
  }

  @Get(':id/file')
  @Header('content-type', 'text/plain')
  async file(@Param('id', ParseUUIDPipe) id: string): Promise<string> {
    await this.status(id);
    return this.publications.waitFor<string>(id, { timeoutSeconds: 30 });
  }
}

@Injectable()
export class Exports {
  constructor(
    private readonly database: PgliteDatabase,
    private readonly publications: EventPublications,
  ) {}

  // What it returns is the result. For an hour that can be fetched, and the delivery is in the History.
  @OnApplicationEvent(ExportRequested, { id: 'exports.orders', durable: { keepSeconds: 3600 } })
  async build(event: ExportRequested, delivery: Delivery): Promise<string> {
    const rows = await this.database.select().from(orders);
    const lines: string[] = [];
    for (const { id, item } of rows) {
      // Stands for slow work, which abort() would interrupt.
      await sleep(200, undefined, { signal: delivery.signal });
      lines.push(`o-${id}: ${item}`);
      await this.publications.setProgress(delivery, { done: lines.length, of: rows.length });
    }
    heard('exports.orders', event, `${lines.length} orders`);
    return lines.join('\n');
  }
}
