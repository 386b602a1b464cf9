import { Controller, Get } from '@nestjs/common';
import { HealthCheck, HealthCheckService, HealthIndicatorService } from '@nestjs/terminus';
import { ApplicationContext } from 'nestjs-context-events';
import { EventPublications } from 'nestjs-context-events/durable';

@Controller('health')
export class HealthController {
  constructor(
    private readonly health: HealthCheckService,
    private readonly indicators: HealthIndicatorService,
    private readonly context: ApplicationContext,
    private readonly publications: EventPublications,
  ) {}

  @Get('ready')
  @HealthCheck()
  ready() {
    const app = this.indicators.check('app');
    return this.health.check([() => (this.context.isRunning() ? app.up() : app.down())]);
  }

  @Get('events')
  @HealthCheck()
  events() {
    const store = this.indicators.check('events');
    return this.health.check([
      async () => {
        const counts = await this.publications.counts().catch(() => undefined);
        if (!counts) return store.down('The store does not answer.');
        const { failed, retrying, blocked, oldestPendingSeconds, listeners } = counts;
        const paused = listeners.filter((each) => each.paused).map((each) => each.listenerId);
        const details = { failed, retrying, blocked, paused, oldestPendingSeconds };
        return failed === 0 && oldestPendingSeconds < 300 ? store.up(details) : store.down(details);
      },
    ]);
  }
}
