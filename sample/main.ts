import { mkdtempSync, rmSync } from 'node:fs';
import { tmpdir } from 'node:os';
import { join } from 'node:path';
import { setTimeout as sleep } from 'node:timers/promises';
import { NestFactory } from '@nestjs/core';
import { type DeliveryStatus, EventPublications } from 'nestjs-context-events/durable';
import { BackOfficeModule, stageTrouble } from './dashboard.js';
import { ShopModule } from './shop.module.js';

// A real app keeps this folder. The shop forgets its orders at exit, so it forgets their jobs too.
const dataDir = mkdtempSync(join(tmpdir(), 'shop-'));
process.on('exit', () => rmSync(dataDir, { recursive: true, force: true }));

const isServing = process.argv.includes('--serve');
const shop = ShopModule.storingJobsIn(dataDir);
const root = isServing ? { module: BackOfficeModule, imports: [shop] } : shop;
const app = await NestFactory.create(root, { logger: ['error', 'warn'] });
app.enableShutdownHooks([], { useProcessExit: true });
await app.listen(0, '127.0.0.1');
const url = `${await app.getUrl()}/orders`;

async function order(tenant: string, item: string, quantity: number, expectedStatus: number): Promise<void> {
  const body = JSON.stringify({ item, quantity });
  const response = await fetch(url, {
    method: 'POST',
    headers: { 'content-type': 'application/json', 'x-tenant': tenant },
    body,
  });
  console.log(`POST /orders ${body} for ${tenant} -> ${response.status} ${await response.text()}`);
  if (response.status !== expectedStatus) process.exitCode = 1;
}

async function exportOrders(expectedLines: number): Promise<void> {
  const exports = `${await app.getUrl()}/exports`;
  const { id } = (await (await fetch(exports, { method: 'POST' })).json()) as { id: string };
  console.log(`POST /exports -> ${id}`);
  let status: DeliveryStatus;
  do {
    await sleep(250);
    status = (await (await fetch(`${exports}/${id}`)).json()) as DeliveryStatus;
    console.log(`GET /exports/:id -> ${JSON.stringify(status)}`);
  } while (status.state === 'waiting' || status.state === 'active');
  const file = await (await fetch(`${exports}/${id}/file`)).text();
  console.log(`GET /exports/:id/file -> ${JSON.stringify(file)}`);
  const history = await app.get(EventPublications).history({ listenerId: 'exports.orders' });
  if (file.split('\n').length !== expectedLines || history[0]?.id !== id) process.exitCode = 1;
}

// The schedule's next tick is always there, as a delayed delivery.
async function isDone(): Promise<boolean> {
  const { pending, active, delayed = 0 } = await app.get(EventPublications).counts();
  return pending + active === delayed;
}

if (isServing) {
  // The staged failures would fill the terminal with stacks. What is done on the page is worth a line.
  app.useLogger([]);
  const page = await stageTrouble(app);
  app.useLogger(['error', 'warn', 'log']);
  console.log(`Some deliveries have failed on purpose. Mend them at ${page}`);
  console.log(`Try: curl ${url} -H 'content-type: application/json' -d '{"item":"tea","quantity":2}'`);
  console.log('Ctrl-C shuts the shop down.');
} else {
  await order('north', 'tea', 2, 201);
  await order('north', 'tea', 99, 409);
  await order('south', 'cups', 3, 201);
  await exportOrders(2);
  // Nobody wants to wait until three in the morning.
  await app.get(EventPublications).runNow({ listenerId: 'office.report' });
  while (!(await isDone())) await sleep(100);
  const failures = await app.get(EventPublications).failed();
  for (const { listenerId, error, attempts } of failures) {
    console.log(`In the failed list: ${listenerId}, after attempt ${attempts}: ${error}`);
  }
  if (failures.length !== 1 || failures[0]!.attempts !== 1) process.exitCode = 1;
  await app.close();
}
