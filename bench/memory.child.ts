// Prints what one memory scenario leaves on the heap. Arguments: scenario, count.
import { NestFactory } from '@nestjs/core';
import {
  ApplicationEvent,
  ApplicationEventMulticaster,
  ApplicationEventPublisher,
  EventsModule,
  NamedEvent,
} from 'nestjs-context-events';
import { check, heapMb } from './harness.js';

class Tick extends ApplicationEvent {}

const imports = [EventsModule.forRoot({ executor: { concurrency: 4, queueCapacity: 100 } })];
const app = await NestFactory.createApplicationContext(
  { module: class Root {}, imports },
  { logger: ['error', 'warn'] },
);
const publisher = app.get(ApplicationEventPublisher);
const multicaster = app.get(ApplicationEventMulticaster);
let heard = 0;

const scenarios: Record<string, (count: number) => Promise<void>> = {
  async events(count) {
    const listener = (): Promise<unknown> =>
      ++heard % 4 === 0 ? new Promise(setImmediate) : Promise.resolve();
    multicaster.on(Tick, listener, { async: true });
    for (let sent = 0; sent < count; sent++) await publisher.publishEvent(new Tick(app));
    await multicaster.whenIdle();
  },
  async listeners(count) {
    const removers = Array.from({ length: count }, () => multicaster.on(Tick, () => void heard++));
    await publisher.publishEvent(new Tick(app));
    for (const remove of removers) remove();
  },
  async names(count) {
    multicaster.on('user.*.seen', () => void heard++);
    for (let id = 0; id < count; id++) await publisher.publishEvent(new NamedEvent(`user.${id}.seen`, id));
  },
  async classes(count) {
    multicaster.on(Tick, () => void heard++);
    const references: WeakRef<object>[] = [];
    const useOne = (withOwnListener: boolean): Promise<void> => {
      const type = class extends Tick {};
      references.push(new WeakRef(type));
      if (withOwnListener) multicaster.on(type, () => {})();
      return publisher.publishEvent(new type(app));
    };
    // The second half leaves the plan cache alone, so that only its weakness can free them.
    for (let made = 0; made < count; made++) await useOne(made < count / 2);
    await heapMb();
    check(
      references.every((reference) => !reference.deref()),
      'an event class was not collected',
    );
  },
};

const [scenario, count] = [process.argv[2]!, Number(process.argv[3])];
const before = await heapMb();
await scenarios[scenario]!(count);
check(heard === count, `${heard} of ${count} calls were made`);
const growth = (await heapMb()) - before;
check(growth < 10, `${growth} MB stayed on the heap`);
await app.close();
console.log(growth);
