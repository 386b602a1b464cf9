import { resolve } from 'node:path';
import { describe, expect, it } from '@jest/globals';
import ts from 'typescript';
import { exportsOf } from '../support/compile.js';

const names = (text: string) => text.trim().split(/\s+/).sort();

// Every name here is a promise for all later releases.
const entries = {
  '': {
    values: names(`
      ApplicationContext ApplicationContextEvent ApplicationEvent ApplicationEventMulticaster ApplicationEventPublisher
      ApplicationFailedEvent ApplicationPreparedEvent ApplicationReadyEvent ApplicationStartedEvent
      ApplicationStartingEvent ContextClosedEvent ContextRefreshedEvent ContextStartedEvent ContextStoppedEvent
      EventTransactions EventsModule HIGHEST_PRECEDENCE LOWEST_PRECEDENCE Lifecycle NamedEvent OnApplicationEvent Order
      PayloadApplicationEvent PriorityOrder RequestHandledEvent SimpleApplicationEventMulticaster TransactionPhase
      WebServerInitializedEvent renderMermaid runApplication`),
    types: names(`
      ApplicationContextAware ApplicationEventPublisherAware ApplicationListener Delivery DurableOptions ErrorHandler
      EventDescription EventListenerFactory EventType EventsModuleOptions ListenerDescription ListenerMethod
      ListenerOptions NamedEvents PublishOptions SmartApplicationListener TaskExecutor
      AsyncOptions DeliveryAttempt DurableListenerOptions ErrorContext EventOf EventTypes LifecycleOptions
      ListenerDecorator MulticasterOptions ObserveOptions OptionsFactory PoolOptions RunOptions TransactionOptions`),
  },
  '/brokers': {
    values: names('BrokerModule inMemoryBroker kafka natsJetStream rabbitMq'),
    types: names(
      'BrokerModuleOptions InMemoryBroker KafkaOptions MessageAttributes NatsJetStreamOptions RabbitMqOptions',
    ),
  },
  '/cls': { values: names('clsPropagator withTransactionEvents'), types: [] },
  '/dashboard': { values: ['EventsDashboardModule'], types: ['EventsDashboardOptions'] },
  '/durable': {
    values: names('DeliveryFailed DurableEvent DurableEventsModule EventPublications RetryLater'),
    types: names(`
      ConnectionSettings ContextPropagator Counts Delivery DurableEventOptions DurableEventsModuleOptions EventCodec
      FailedPublication FailedQuery PublicationCounts Selection SqlExecutor
      ActivityMinute ActivityQuery HistoryQuery KeptDelivery
      DeliveryStatus SubmitOptions WaitOptions
      ErrorGroup EventDetails EventFilter EventQuery EventState EventSummary`),
  },
  '/event-emitter': { values: ['EventEmitterBridgeModule'], types: [] },
  '/opentelemetry': { values: ['EventsTelemetryModule'], types: [] },
  '/schedule': {
    values: names('OnSchedule ScheduledEvent Schedules'),
    types: names('ScheduleDecorator ScheduleDefinition ScheduleId ScheduleOptions ScheduleSummary'),
  },
  '/testing': {
    values: names('recordEvents withInMemoryStore'),
    types: names('RecordedEvents SettleOptions WaitOptions'),
  },
};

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
