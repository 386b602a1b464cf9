import type { ModulesContainer } from '@nestjs/core';
import type { EventPlugin } from '../core/plugin.js';
import { rebindFields } from '../nest/bound-methods.js';
import { isTestingModule, type ProviderView, providersOf } from '../nest/nest-container.js';
import { watchInstalledDrivers, watchLoadedDrivers } from '../orms/find-drivers.js';
import { MissingMember } from '../orms/missing-member.js';
import { isPlain, recogniseMock } from '../orms/mock-client.js';
import {
  FOLLOWED_LIBRARIES,
  glimpseClient,
  isClientClass,
  type RecognisedClient,
  recogniseClient,
} from '../orms/recognise-client.js';
import { isObject } from '../support/check-options.js';
import { classNameOf } from '../support/log.js';
import { DONE } from '../support/promises.js';
import { SharedWatch } from './shared-watch.js';
import type { TransactionCapture } from './transaction-capture.js';
import type { TransactionScope } from './transaction-scope.js';

const ERROR_PREFIX = 'EventsModule, "follow"';

/** Has an app's drivers and clients watched, from when the app first depends on its transactions. */
export class Following implements EventPlugin {
  private watch: SharedWatch | undefined = undefined;
  private state: 'not explored' | 'explored' | 'following' | 'closed' = 'not explored';
  private isDemanded = false;
  private loadingDrivers = DONE;

  constructor(
    /** The module's option `follow`. */
    private readonly entries: readonly unknown[] | undefined,
    private readonly modules: ModulesContainer,
    private readonly capturing: TransactionCapture,
  ) {}

  /** Nothing once the app has closed. */
  get scope(): TransactionScope | undefined {
    return this.joinWatch()?.scope;
  }

  demand(): void {
    if (this.entries?.length === 0) return;
    this.isDemanded = true;
    if (this.state === 'explored') this.start();
  }

  /** `mock` is followed if `value` is no real client. */
  add(label: string, value: unknown, mock?: RecognisedClient): void {
    const recognised = mock && isPlain(value) ? mock : (recogniseClient(value) ?? mock);
    if (!recognised) throw unknownClient(label, value);
    this.isDemanded = true;
    if (this.state === 'explored') this.start();
    const { client, library } = recognised;
    const bindable = (library.lostIfBound ?? []).map((name): [string, unknown] => [
      name,
      Reflect.get(client, name),
    ]);
    try {
      this.joinWatch()?.interceptor.add(client, library);
    } catch (error) {
      // A mock may have a client's methods, and nothing behind them.
      if (!mock || !((error as Error).cause instanceof MissingMember)) throw error;
      this.watch!.interceptor.add(mock.client, mock.library);
    }
    for (const [name, method] of bindable)
      rebindFields(this.modules, value, method, Reflect.get(client, name));
  }

  explore(): Promise<void> {
    this.state = 'explored';
    for (const entry of this.entries ?? []) {
      // The clients of Knex and postgres.js are functions, as a class is.
      if (isObject(entry) || recogniseClient(entry)) this.add(ERROR_PREFIX, entry);
      else this.addToken(entry);
    }
    if (this.isDemanded && this.state === 'explored') this.start();
    return this.loadingDrivers;
  }

  // A start-up hook may have loaded another copy of a driver.
  bootstrap(): void {
    if (this.state === 'following') watchLoadedDrivers(this.watch!.interceptor);
  }

  async close(): Promise<void> {
    const { watch } = this;
    this.state = 'closed';
    this.watch = undefined;
    watch?.leave();
    await this.loadingDrivers;
  }

  abort(): Promise<void> {
    return this.close();
  }

  private joinWatch(): SharedWatch | undefined {
    if (!this.watch && this.state !== 'closed') {
      this.watch = SharedWatch.join();
      this.capturing.start(this.watch.scope);
    }
    return this.watch;
  }

  private start(): void {
    this.state = 'following';
    const { scope, interceptor } = this.joinWatch()!;
    this.capturing.followsAll = true;
    scope.followContinuations();
    watchLoadedDrivers(interceptor);
    this.loadingDrivers = watchInstalledDrivers(interceptor);
    const isTest = isTestingModule(this.modules);
    for (const provider of providersOf(this.modules)) {
      const { isSingleton, instance, token } = provider;
      if (isSingleton && (glimpseClient(instance) || (isTest && isClientClass(token))))
        this.addProvider(provider, isTest);
    }
  }

  private addToken(token: unknown): void {
    const providers = providersOf(this.modules).filter((provider) => provider.token === token);
    if (providers.length === 0) {
      throw new Error(
        `${labelOfToken(token)}: no module provides this token. Name the token by which the client is injected, or pass a ` +
          'client that is made later to EventTransactions.follow().',
      );
    }
    if (providers.some(({ isSingleton }) => !isSingleton)) {
      throw new Error(
        `${labelOfToken(token)}: this provider is not a singleton. Name the client that it comes from, or pass each ` +
          'instance to EventTransactions.follow().',
      );
    }
    const isTest = isTestingModule(this.modules);
    for (const { instance } of providers)
      this.add(labelOfToken(token), instance, isTest ? recogniseMock(instance, token) : undefined);
  }

  private addProvider({ instance, token }: ProviderView, isTest: boolean): void {
    const mock = isTest ? recogniseMock(instance, token) : undefined;
    if (mock || recogniseClient(instance)) this.add(labelOfToken(token), instance, mock);
  }
}

/** With the token as it is written in code. */
function labelOfToken(token: unknown): string {
  if (typeof token === 'function') return `${ERROR_PREFIX}, ${token.name}`;
  return `${ERROR_PREFIX}, ${typeof token === 'symbol' ? (token.description ?? 'Symbol()') : `'${String(token)}'`}`;
}

function unknownClient(label: string, value: unknown): TypeError {
  return new TypeError(
    `${label}: cannot follow this ${classNameOf(value)}, because it is no client of ${FOLLOWED_LIBRARIES.join(', ')}. ` +
      'Open its transactions through EventTransactions.run().',
  );
}
