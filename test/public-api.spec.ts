import { readFileSync } from 'node:fs';
import { dirname, relative, resolve } from 'node:path';
import { describe, expect, it } from '@jest/globals';
import ts from 'typescript';
import { exportsOf } from './support/compile.js';

const names = (text: string) => text.trim().split(/\s+/).sort();

// Every name here is a promise for all later releases.
const entries = {
  '': {
    values: names(`
      ApplicationContext ApplicationContextEvent ApplicationEvent ApplicationEventMulticaster ApplicationEventPublisher
      ApplicationFailedEvent ApplicationPreparedEvent ApplicationReadyEvent ApplicationStartedEvent
      ApplicationStartingEvent ContextClosedEvent ContextRefreshedEvent ContextStartedEvent ContextStoppedEvent
      EventTransactions EventsModule HIGHEST_PRECEDENCE LOWEST_PRECEDENCE Lifecycle OnApplicationEvent Order
      PayloadApplicationEvent PriorityOrder RequestHandledEvent SimpleApplicationEventMulticaster TransactionPhase
      WebServerInitializedEvent renderMermaid runApplication`),
    types: names(`
      ApplicationContextAware ApplicationEventPublisherAware ApplicationListener Delivery DurableOptions ErrorHandler
      EventDescription EventListenerFactory EventType EventsModuleOptions ListenerDescription ListenerMethod
      ListenerOptions PublishOptions SmartApplicationListener TaskExecutor`),
  },
  '/cls': { values: ['withTransactionEvents'], types: [] },
  '/durable': {
    values: names('DurableEvent DurableEventsModule EventPublications'),
    types: names('Delivery DurableEventsModuleOptions FailedPublication PublicationCounts'),
  },
  '/testing': { values: ['recordEvents'], types: ['RecordedEvents'] },
};

const files = ts.sys.readDirectory(resolve('lib'), ['.ts']);

describe.each(Object.entries(entries))('nestjs-context-events%s', (entry, { values, types }) => {
  it('exports these values', async () => {
    expect(Object.keys(await import(`nestjs-context-events${entry}`)).sort()).toEqual(values);
  });

  it('exports these types besides, and documents every name', () => {
    const path = resolve(`lib${entry}/index.ts`);
    const program = ts.createProgram([path], { module: ts.ModuleKind.NodeNext, noLib: true, types: [] });
    const checker = program.getTypeChecker();
    const exported = exportsOf(program, path);
    expect(exported.map(({ name }) => name).sort()).toEqual([...values, ...types].sort());
    const undocumented = exported.filter(
      (it) => checker.getAliasedSymbol(it).getDocumentationComment(checker).length === 0,
    );
    expect(undocumented.map(({ name }) => name)).toEqual([]);
  });
});

describe('the imports of lib/, those of types included,', () => {
  const imports = new Map(
    files.map((file) => {
      const { importedFiles } = ts.preProcessFile(readFileSync(file, 'utf8'));
      const own = importedFiles.filter(({ fileName }) => fileName.startsWith('.'));
      return [
        resolve(file),
        own.map(({ fileName }) => resolve(dirname(file), fileName.replace(/js$/, 'ts'))),
      ];
    }),
  );

  it('point up the layers', () => {
    const layers =
      'support events listeners executor multicaster discovery context transactions web boot . cls durable testing';
    const rank = (file: string) => layers.split(' ').indexOf(dirname(relative('lib', file)));
    const wrong = [...imports].filter(
      ([file, targets]) => rank(file) < 0 || targets.some((it) => rank(it) > rank(file)),
    );
    expect(wrong.map(([file]) => file)).toEqual([]);
  });

  it('have no cycle', () => {
    const left = new Map(imports);
    for (let before = Infinity; left.size < before;) {
      before = left.size;
      for (const [file, targets] of left) if (!targets.some((target) => left.has(target))) left.delete(file);
    }
    expect([...left.keys()]).toEqual([]);
  });
});
