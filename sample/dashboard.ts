import { setTimeout as sleep } from 'node:timers/promises';
import {
  type CanActivate,
  type ExecutionContext,
  type INestApplication,
  Injectable,
  Module,
} from '@nestjs/common';
import { ApplicationEventPublisher, OnApplicationEvent } from 'nestjs-context-events';
import { EventsDashboardModule } from 'nestjs-context-events/dashboard';
import { DurableEvent, EventPublications } from 'nestjs-context-events/durable';

@DurableEvent('parcel.shipped')
class ParcelShipped {
  constructor(
    readonly parcelId: string,
    readonly address: { street: string; country: string },
  ) {}
}

@DurableEvent('account.charged')
class AccountCharged {
  constructor(
    readonly account: string,
    readonly cents: number,
  ) {}
}

/** Listeners with the troubles that the page is for. */
@Injectable()
class BackOffice {
  private readonly refused = new Set<string>();

  // An outage: each parcel fails once, and its retry is far off. "Run now" mends it.
  @OnApplicationEvent(ParcelShipped, {
    id: 'carrier.book',
    durable: { retryDelaySeconds: 1800, globalConcurrency: 4 },
  })
  book({ parcelId }: ParcelShipped): void {
    if (this.refused.has(parcelId)) return;
    this.refused.add(parcelId);
    throw new Error(`The carrier answered 503 for parcel ${parcelId}.`);
  }

  // A stopped key: one charge can never be booked, and holds up its account. "Cancel" mends it.
  @OnApplicationEvent(AccountCharged, {
    id: 'ledger.post',
    durable: { key: ({ account }) => account, retries: 0 },
  })
  post({ account, cents }: AccountCharged): void {
    if (cents < 0) throw new RangeError(`A charge of ${cents} cents for account ${account} is below zero.`);
  }

  @OnApplicationEvent(ParcelShipped, { id: 'mail.ask-for-review', durable: { delaySeconds: 3 * 86_400 } })
  askForReview(): void {}

  @OnApplicationEvent([ParcelShipped, AccountCharged], {
    id: 'crm.sync',
    durable: { rateLimit: { limit: 10, perSeconds: 1 } },
  })
  sync(): void {}

  // Its finished deliveries are in the History for a day.
  @OnApplicationEvent(AccountCharged, { id: 'mail.receipt', durable: { keepSeconds: 86_400 } })
  sendReceipt(): void {}
}

/** A real app asks who is logged in. The shop has no users, so it lets in whoever is on this machine. */
@Injectable()
class LocalGuard implements CanActivate {
  canActivate(context: ExecutionContext): boolean {
    const { ip, hostname } = context.switchToHttp().getRequest<{ ip: string; hostname: string }>();
    return ip === '127.0.0.1' && ['127.0.0.1', 'localhost'].includes(hostname);
  }
}

@Module({
  imports: [
    EventsDashboardModule.forRoot({
      path: 'admin/events',
      guards: [LocalGuard],
      redact: (event) => (event instanceof ParcelShipped ? { ...event, address: '(hidden)' } : event),
    }),
  ],
  providers: [BackOffice],
})
export class BackOfficeModule {}

/** Gives the page something to show, and resolves with its address. */
export async function stageTrouble(app: INestApplication): Promise<string> {
  const publisher = app.get(ApplicationEventPublisher);
  const publications = app.get(EventPublications);
  await publications.pause('crm.sync');
  for (let number = 1001; number <= 1024; number++) {
    await publisher.publishEvent(new ParcelShipped(`${number}`, { street: '1 Harbour Road', country: 'NZ' }));
  }
  for (const cents of [1250, -400, 899, 2300, 150]) {
    await publisher.publishEvent(new AccountCharged('4711', cents));
  }
  while (await isBusy(publications)) await sleep(100);
  return `${await app.getUrl()}/admin/events`;
}

async function isBusy(publications: EventPublications): Promise<boolean> {
  const { listeners } = await publications.counts();
  return listeners.some(
    ({ paused, active, pending, retrying = 0, delayed = 0, blocked = 0 }) =>
      !paused && active + pending > retrying + delayed + blocked,
  );
}
