import { NestFactory } from '@nestjs/core';
import { ShopModule } from './shop.module.js';

const app = await NestFactory.create(ShopModule, { logger: ['error', 'warn'] });
app.enableShutdownHooks();
await app.listen(0, '127.0.0.1');
const url = `${await app.getUrl()}/orders`;

async function order(item: string, quantity: number, expectedStatus: number): Promise<void> {
  const body = JSON.stringify({ item, quantity });
  const response = await fetch(url, {
    method: 'POST',
    headers: { 'content-type': 'application/json' },
    body,
  });
  console.log(`POST /orders ${body} -> ${response.status} ${await response.text()}`);
  if (response.status !== expectedStatus) process.exitCode = 1;
}

if (process.argv.includes('--serve')) {
  console.log(`Try: curl ${url} -H 'content-type: application/json' -d '{"item":"tea","quantity":2}'`);
  console.log('Ctrl-C shuts the shop down.');
} else {
  await order('tea', 2, 201);
  await order('tea', 99, 409);
  await order('cups', 3, 201);
  await app.close();
}
