import {
  Controller,
  Get,
  Inject,
  Post,
  Req,
  Res,
  SetMetadata,
  type Type,
  UseGuards,
  VERSION_NEUTRAL,
} from '@nestjs/common';
import { HttpAdapterHost } from '@nestjs/core';
import type { EventsDashboardOptions } from './dashboard-options.js';
import { Dashboard, ROUTES } from './dashboard.js';
import { type Answer, SAFETY_HEADERS } from './http/answer.js';
import type { HttpRequest } from './http/request.js';

/** What `@ApiExcludeController()` of `@nestjs/swagger` sets. */
const ExcludeFromOpenApi = SetMetadata('swagger/apiExcludeController', [true]);

/**
 * A class for each `forRoot`, since Nest keeps the path and the guards on the class. It takes the bare request and
 * response, because no pipe changes the one and no interceptor wraps what is sent to the other.
 */
export function defineController({ path = 'events', guards = [] }: EventsDashboardOptions): Type {
  @Controller({ path, version: VERSION_NEUTRAL })
  @UseGuards(...guards)
  @ExcludeFromOpenApi
  class EventsDashboardController {
    constructor(
      @Inject(Dashboard) private readonly dashboard: Dashboard,
      @Inject(HttpAdapterHost) private readonly host: HttpAdapterHost,
    ) {}

    @Get()
    enter(@Req() request: HttpRequest, @Res() response: unknown): void {
      this.send(response, this.dashboard.enter(request));
    }

    @Get(ROUTES.get)
    async show(@Req() request: HttpRequest, @Res() response: unknown): Promise<void> {
      this.send(response, await this.dashboard.show(request));
    }

    @Post(ROUTES.post)
    async act(@Req() request: HttpRequest, @Res() response: unknown): Promise<void> {
      this.send(response, await this.dashboard.act(request));
    }

    private send(response: unknown, { status, headers, body }: Answer): void {
      const { httpAdapter } = this.host;
      // An interceptor with a time limit has answered already.
      if (httpAdapter.isHeadersSent(response)) return;
      for (const [name, value] of Object.entries({ ...SAFETY_HEADERS, ...headers })) {
        httpAdapter.setHeader(response, name, value);
      }
      httpAdapter.reply(response, body, status);
    }
  }
  return EventsDashboardController;
}
