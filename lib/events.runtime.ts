import type { HttpAdapterHost, LazyModuleLoader, ModuleRef, ModulesContainer } from '@nestjs/core';
import { ContextLifecycle } from './context/context.lifecycle.js';
import { ContextPublisher } from './context/context.publisher.js';
import { HeldEvents } from './context/held-events.js';
import { NestContext } from './context/nest.context.js';
import { ProviderRegistrar } from './context/provider.registrar.js';
import { ShutdownBudget } from './context/shutdown.budget.js';
import { ModuleScanner } from './discovery/module.scanner.js';
import type { EventsModuleOptions } from './events-module.options.js';
import { filtered } from './listeners/listener-filters.js';
import type { Listener } from './listeners/listener.js';
import { readListenerObject } from './listeners/listener.reader.js';
import { Activities } from './multicaster/activities.js';
import type { ApplicationEventMulticaster } from './multicaster/application-event.multicaster.js';
import type { MulticasterHost } from './multicaster/multicaster-host.js';
import { linkMulticaster } from './multicaster/multicaster.link.js';
import { PhaseWrapper } from './transactions/phase.wrapper.js';
import { TransactionFollower } from './transactions/transaction.follower.js';
import { TransactionScope } from './transactions/transaction.scope.js';
import { WebWatcher } from './web/web.watcher.js';

export const PLACE = 'EventsModule';

/** Builds the parts of one app's event system and connects them. */
export class EventsRuntime {
  readonly context: NestContext;
  readonly lifecycle: ContextLifecycle;
  readonly transactions: TransactionFollower;
  readonly phases: PhaseWrapper;
  /** Set by `DurableEventsModule`. */
  wrapDurable: ((listener: Listener) => Listener) | undefined;

  constructor(
    options: EventsModuleOptions,
    multicaster: ApplicationEventMulticaster,
    modules: ModulesContainer,
    moduleRef: ModuleRef,
    lazyLoader: LazyModuleLoader,
    http: HttpAdapterHost,
  ) {
    const { parent, listeners = [], listenerFactories = [], shutdownTimeoutMs = 10_000 } = options;
    // What shutdown waits for besides running listeners. It stays out of `whenIdle`.
    const otherWork = new Activities();

    const parentPublisher = parent instanceof NestContext ? parent.publisher : parent;
    const inheritedScope = parentPublisher instanceof ContextPublisher ? parentPublisher.tickets : undefined;
    const scope = inheritedScope instanceof TransactionScope ? inheritedScope : new TransactionScope();

    const host: MulticasterHost = {
      get source() {
        return context;
      },
      publish: (event, given) => publisher.publish(event, given),
      detach: (task) => scope.detach(task),
      wrap: (listener) => this.wrap(listener),
    };
    const link = linkMulticaster(PLACE, multicaster, host, options, otherWork);
    const { settings, reporter, runner, guard } = link.engine;

    this.transactions = new TransactionFollower(scope, settings);
    this.phases = new PhaseWrapper(scope, link.engine, otherWork);

    const held = new HeldEvents(settings.maxPendingEvents);
    const publisher: ContextPublisher = new ContextPublisher({
      held,
      reporter,
      activities: otherWork,
      multicast: link.multicast,
      tickets: scope,
      parent: parentPublisher,
    });
    const context: NestContext = new NestContext(modules.applicationId, parent, publisher, link, moduleRef);
    this.context = context;

    const scanner = new ModuleScanner(modules, lazyLoader, publisher);
    const registrar = new ProviderRegistrar(context, listenerFactories);
    const explore = (): Promise<void> => {
      held.stopReminding();
      link.add(listeners.flatMap((listener) => readListenerObject(`${PLACE}, "listeners"`, listener)));
      return scanner.start((providers, missed) => registrar.register(providers, missed));
    };
    const budget = new ShutdownBudget(shutdownTimeoutMs, [guard.activities, otherWork]);
    this.lifecycle = new ContextLifecycle(context, runner, budget);
    this.lifecycle.participants.push(
      { explore, close: link.close },
      { close: () => scope === inheritedScope || scope.close() },
      new WebWatcher(context, http, options.requestEvents ?? false),
    );
  }

  private wrap(listener: Listener): Listener {
    const { phase, durable } = listener.options;
    if (phase) return this.phases.wrap(listener, phase);
    if (!durable) return filtered(listener);
    if (this.wrapDurable) return this.wrapDurable(listener);
    throw new Error(
      `${listener.id}: a durable listener needs a store. ` +
        "Import DurableEventsModule.forRoot() from 'nestjs-context-events/durable'.",
    );
  }
}
