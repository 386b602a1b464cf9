import { expect, it } from '@jest/globals';
import {
  ApplicationEvent,
  ContextStartedEvent,
  LOWEST_PRECEDENCE,
  renderMermaid,
} from 'nestjs-context-events';
import { boot, Ping } from '../support/app.js';

it('lists each class with its listeners in delivery order, and how each runs', async () => {
  const { multicaster } = await boot({ options: { async: true } });
  multicaster.on(Ping, () => {}, { id: 'mail', phase: 'AFTER_COMMIT', condition: () => true });
  multicaster.on(ApplicationEvent, () => {}, { id: 'audit', order: 1 });
  multicaster.on(ContextStartedEvent, () => {}, { id: 'warm' });
  multicaster.addApplicationListener({ supportsEventType: (type) => type === Ping, onApplicationEvent() {} });
  const description = multicaster.describeListeners();
  expect(
    description.map(({ event, listeners }) => [event, ...listeners.map(({ id, async }) => `${id} ${async}`)]),
  ).toEqual([
    ['Ping', 'audit true', 'mail true', 'Object.onApplicationEvent true'],
    ['ApplicationEvent', 'audit true'],
    ['ContextStartedEvent', 'audit false', 'warm false'],
    ['(chosen by supportsEventType)', 'Object.onApplicationEvent true'],
  ]);
  expect(description[0].listeners[1]).toEqual({
    ...{ id: 'mail', order: LOWEST_PRECEDENCE, priority: false },
    ...{ async: true, conditional: true, phase: 'AFTER_COMMIT', durable: false },
  });
});

it('draws it, and keeps any id as text', async () => {
  const { multicaster } = await boot();
  multicaster.on(Ping, () => {}, { id: 'Stock.reserve' });
  multicaster.on(Ping, () => {}, { id: '"] --> x\n<b>#1;`%%', async: true });
  expect(renderMermaid(multicaster.describeListeners()).split('\n')).toEqual([
    'flowchart LR',
    '  e0(["Ping"])',
    '  l0["Stock.reserve"]',
    '  e0 -->|"1"| l0',
    '  l1["#34;#93; #45;#45;#62; x#65533;#60;b#62;#35;1#59;#96;#37;#37;"]',
    '  e0 -.->|"2, async"| l1',
    '',
  ]);
});
