import { describe, expect, it } from '@jest/globals';
import { type CanActivate, type ExecutionContext, Inject, Injectable, Module } from '@nestjs/common';
import { EventsDashboardModule } from 'nestjs-context-events/dashboard';
import { compile, fail } from '../support/app.js';
import { listener } from '../support/durable.js';
import { PLATFORMS, serve, type Serving } from './serve.js';

@Module({ providers: [{ provide: 'ADMIN', useValue: 'admin' }], exports: ['ADMIN'] })
class RolesModule {}

@Injectable()
class AdminGuard implements CanActivate {
  constructor(@Inject('ADMIN') private readonly role: string) {}

  canActivate(context: ExecutionContext) {
    return context.switchToHttp().getRequest().headers.role === this.role;
  }
}

describe('start-up', () => {
  it.each<any>([undefined, {}, { guards: [] }, { unguarded: false }])(
    'fails with no guard, as in %j',
    (options) => {
      expect(() => EventsDashboardModule.forRoot(options)).toThrow(/with no guard.*unguarded: true/);
    },
  );

  it.each<[any, string]>([
    [{ guards: [undefined] }, '"guards" must be an array in which each item is a guard'],
    [{ guard: [AdminGuard] }, 'unknown option "guard"'],
    [{ unguarded: 'false' }, '"unguarded" must be true or false'],
    [{ unguarded: true, readOnly: 'true' }, '"readOnly" must be true, false or a function'],
  ])('refuses %j', (options, message) => {
    expect(() => EventsDashboardModule.forRoot(options)).toThrow(message);
  });

  it('fails without DurableEventsModule', async () => {
    await expect(compile({ imports: [EventsDashboardModule.forRoot({ unguarded: true })] })).rejects.toThrow(
      'Import DurableEventsModule.forRoot()',
    );
  });
});

describe.each(PLATFORMS)('on %s', (platform) => {
  async function withFailedEvent(serving: Serving = {}) {
    const served = await serve({
      platform,
      providers: [listener('a', { retries: 0 }, () => fail('No'))],
      ...serving,
    });
    await served.send(1);
    const [{ id }] = await served.reach('failed', 1);
    return {
      ...served,
      pages: [
        'listeners',
        'listener?listenerId=a',
        'history',
        'errors',
        'events?state=failed',
        `event?id=${id}`,
        'map',
      ],
      actions: ['pause?listenerId=a', 'resume?listenerId=a', `run-now?id=${id}`, `cancel?id=${id}`],
      async expectUntouched(this: void) {
        expect(await served.publications.list()).toMatchObject([{ state: 'failed', attempts: 1 }]);
        expect(served.logs.filter((line) => line.includes('Asked from'))).toEqual([]);
      },
    };
  }

  it('has its guards on every route, with what they inject from imports', async () => {
    const { get, post, pages, actions, expectUntouched } = await withFailedEvent({
      dashboard: { guards: [AdminGuard], imports: [RolesModule], unguarded: false },
    });
    for (const address of [
      '/events',
      ...pages,
      'cancel?state=failed',
      'style.css',
      'script.js',
      'icon.svg',
    ]) {
      expect([address, (await get(address)).status]).toEqual([address, 403]);
      expect([address, (await get(address, { role: 'admin' })).status]).toEqual([address, 200]);
    }
    for (const address of actions) expect((await post(address)).status).toBe(403);
    await expectUntouched();
    for (const address of actions) expect((await post(address, { role: 'admin' })).status).toBe(200);
  });

  it('does nothing on a GET', async () => {
    const { get, actions, expectUntouched } = await withFailedEvent();
    for (const address of actions) await get(address);
    await expectUntouched();
  });

  it('refuses an action from another site', async () => {
    const { post, actions, origin, expectUntouched } = await withFailedEvent();
    const foreign = [
      { 'sec-fetch-site': 'cross-site' },
      { 'sec-fetch-site': 'same-site', origin },
      { origin: 'https://elsewhere.test' },
      { origin: 'http://127.0.0.1:1' },
      { origin: 'null' },
    ];
    for (const headers of foreign) {
      for (const address of actions) {
        expect(await post(address, headers)).toMatchObject({
          status: 403,
          text: expect.stringContaining('another site'),
        });
      }
    }
    await expectUntouched();
  });

  it('accepts an action from its own site, also behind a proxy that changes the host', async () => {
    const { post, origin } = await withFailedEvent();
    const own = [
      { origin },
      { origin: 'https://shop.test', 'sec-fetch-site': 'same-origin' },
      { origin: 'http://shop.test', 'x-forwarded-host': 'shop.test, inner.test' },
    ];
    for (const headers of own) expect((await post('pause?listenerId=a', headers)).text).toContain('Paused a');
  });

  it('offers no action in readOnly, and accepts none', async () => {
    const { get, post, pages, actions, expectUntouched } = await withFailedEvent({
      dashboard: { readOnly: true },
    });
    for (const address of pages) {
      const { text, labels } = await get(address);
      expect(text).toContain('Read-only');
      expect(labels.join()).not.toMatch(/Pause|Run now|Cancel/);
    }
    expect((await get('cancel?state=failed')).status).toBe(403);
    for (const address of actions) expect((await post(address)).status).toBe(403);
    await expectUntouched();
  });

  it('asks a readOnly function for each request', async () => {
    const readOnly = async (request: { headers: { role?: string } }) => request.headers.role !== 'admin';
    const { post } = await withFailedEvent({ dashboard: { readOnly } });
    expect((await post('pause?listenerId=a')).status).toBe(403);
    expect((await post('pause?listenerId=a', { role: 'admin' })).status).toBe(200);
  });

  it('keeps the options of two pages apart', async () => {
    const { post } = await withFailedEvent({
      dashboard: { readOnly: true },
      imports: [EventsDashboardModule.forRoot({ path: 'ops', guards: [AdminGuard], imports: [RolesModule] })],
    });
    expect((await post('/events/pause?listenerId=a', { role: 'admin' })).status).toBe(403);
    expect((await post('/ops/pause?listenerId=a')).status).toBe(403);
    expect((await post('/ops/pause?listenerId=a', { role: 'admin' })).status).toBe(200);
  });

  it('has a strict content security policy, and is neither cached nor framed', async () => {
    const { get, pages } = await withFailedEvent();
    for (const address of [...pages, 'event', 'style.css']) {
      const { headers, markup } = await get(address);
      expect(Object.fromEntries(headers)).toMatchObject({
        'content-security-policy': expect.stringMatching(
          /^default-src 'none'; script-src 'self';.*frame-ancestors 'none'$/,
        ),
        'cache-control': 'no-store',
        'x-frame-options': 'DENY',
        'x-content-type-options': 'nosniff',
      });
      expect(markup).not.toMatch(/(href|src|action)="(\/|\w+:)| style="|<style|<script>/);
    }
  });

  it('answers a bad id, filter or cursor with a page that names it', async () => {
    const { get } = await withFailedEvent();
    const mistakes = [
      ['event?id=7', 400, '"id" must be the id of a delivery, or its last eight characters, but is "7".'],
      ['event', 400, '"id" is missing'],
      ['events?state=lost', 400, '"state" must be one of waiting, delayed,'],
      ['events?state=failed&state=active', 400, '"state" is given more than once'],
      ['events?after=1', 400, '"after" must be the id of a delivery'],
      ['events?olderThanSeconds=-1', 400, '"olderThanSeconds" must be a number of seconds'],
      ['errors?error=timeout', 400, '"error" must be the fingerprint'],
      ['listener?listenerId=b', 404, 'There is no listener "b".'],
      ['events?listenerId=b', 404, 'There is no listener "b".'],
    ] as const;
    for (const [address, status, text] of mistakes) {
      expect(await get(address)).toMatchObject({ status, text: expect.stringContaining(text) });
    }
  });
});
