import type { EventEmitter } from 'node:events';
import { setImmediate } from 'node:timers/promises';
import { logWarning } from '../support/log.js';
import { entryOf } from '../support/maps.js';
import { andFinally, andThen, DONE } from '../support/promises.js';
import { chainOf } from '../support/reflection.js';
import type { ClientInterceptor, Method } from './client-interceptor.js';
import type { TransactionReport } from './transaction-report.js';

export interface QueryRunner {
  broadcaster: Broadcaster;
  readonly driver?: { readonly queryRunner?: unknown };
  readonly isReleased: boolean;
  readonly isTransactionActive: boolean;
  rollbackTransaction(): Promise<void>;
}

/** Calls the user's subscribers and entity listeners for one runner. */
interface Broadcaster {
  [WATCH]: RunnerWatch;
  broadcast(event: string, ...args: unknown[]): Promise<void>;
}

interface EntityMetadata {
  readonly listeners?: readonly unknown[];
}

interface Level {
  readonly report: TransactionReport;
  /** Set once its commit or rollback has been asked for. */
  letGo?: () => Promise<void>;
}

/** The broadcasts that only subscribers can hear, each with the method that does. */
const SUBSCRIBER_HOOKS = new Map([
  ['BeforeQuery', 'beforeQuery'],
  ['BeforeTransactionStart', 'beforeTransactionStart'],
  ['AfterTransactionStart', 'afterTransactionStart'],
  ['BeforeTransactionCommit', 'beforeTransactionCommit'],
  ['AfterTransactionCommit', 'afterTransactionCommit'],
  ['BeforeTransactionRollback', 'beforeTransactionRollback'],
  ['AfterTransactionRollback', 'afterTransactionRollback'],
]);
const noHooks = (): Promise<void> => DONE;

const WATCH = Symbol('watch');
const warnedDataSources = new WeakSet<object>();
const watchingPrototypes = new WeakMap<object, object>();

/**
 * Every transaction of TypeORM is that of a query runner, which broadcasts each of its moments. Listening around the
 * broadcast puts us after the user's before-commit hooks and ahead of their after-commit hooks.
 */
export class RunnerWatch {
  /** The transaction, and then its savepoints. */
  private readonly levels: Level[] = [];
  private afterwards = DONE;
  isInternal = false;

  private constructor(
    private readonly runner: QueryRunner,
    private readonly dataSource: { readonly subscribers?: readonly Record<string, unknown>[] },
    readonly interceptor: ClientInterceptor,
  ) {
    if (!runner.broadcaster[WATCH]) runner.broadcaster = watchingCopyOf(runner.broadcaster);
    runner.broadcaster[WATCH] = this;
    interceptor.replace(runner, 'release', (release, self, args) =>
      this.release(() => release.apply(self, args) as Promise<void>),
    );
    interceptor.replace(runner, 'stream', async (open, self, args) => {
      const stream = (await open.apply(self, args)) as EventEmitter;
      this.levels.at(-1)?.report.keepIn(stream);
      return stream;
    });
  }

  static of(runner: QueryRunner, dataSource: object, interceptor: ClientInterceptor): RunnerWatch {
    const watch = runner.broadcaster[WATCH] as RunnerWatch | undefined;
    return watch?.interceptor === interceptor ? watch : new RunnerWatch(runner, dataSource, interceptor);
  }

  aroundBroadcast(event: string, broadcast: () => Promise<void>): Promise<void> {
    // Even an unheard broadcast makes four promises, and on Node 20 those are most of the cost of following.
    const callHooks = this.isUnheard(event) ? noHooks : broadcast;
    if (event === 'AfterTransactionStart') this.begun();
    const level = this.levels.at(-1);
    if (!level) return callHooks();
    switch (event) {
      case 'BeforeTransactionCommit':
        level.letGo ??= level.report.hold();
        return andThen(callHooks(), () => level.report.aboutToCommit());
      case 'BeforeTransactionRollback':
        level.letGo ??= level.report.hold();
        return callHooks();
      case 'AfterTransactionCommit':
        level.report.committed();
        return this.ended(callHooks);
      case 'AfterTransactionRollback':
        level.report.rolledBack();
        return this.ended(callHooks);
      default:
        return callHooks();
    }
  }

  /** Enters no async context for a broadcast that nobody hears. */
  aroundHooks(metadata: EntityMetadata | undefined, callHooks: () => unknown): unknown {
    const isHeard = this.dataSource.subscribers?.length || metadata?.listeners?.length;
    const level = isHeard ? this.levels.at(-1) : undefined;
    return level ? level.report.enter(callHooks) : callHooks();
  }

  private isUnheard(event: string): boolean {
    const hook = SUBSCRIBER_HOOKS.get(event);
    const { subscribers } = this.dataSource;
    return !!hook && !!subscribers && !subscribers.some((subscriber) => subscriber[hook]);
  }

  private begun(): void {
    const { runner, isInternal } = this;
    const report = this.interceptor.begun({
      handle: runner,
      isNamedBy: (value) => isManagerOf(runner, value),
      savepointOf: this.levels.length > 0 ? runner : undefined,
      isInternal,
    });
    this.levels.push({ report });
  }

  private ended(callHooks: () => Promise<void>): Promise<void> {
    const { letGo } = this.levels.pop()!;
    return andFinally(callHooks(), () => this.waitFor(letGo?.() ?? DONE));
  }

  /**
   * The runner keeps its connection until `release`. If every commit waited here for a listener that needs another, a
   * full pool would never move again. So a listener that does I/O is waited for in `release`.
   */
  private waitFor(afterwards: Promise<void>): Promise<void> {
    const isOnlyRunner = this.runner.driver?.queryRunner === this.runner;
    if (afterwards === DONE || isOnlyRunner || this.levels.length > 0) return afterwards;
    this.afterwards = andThen(this.afterwards, () => afterwards);
    return Promise.race([afterwards, setImmediate()]);
  }

  private release(send: () => Promise<void>): Promise<void> {
    // SQLite has one runner, which every query releases and none gives up.
    if (this.runner.driver?.queryRunner === this.runner) return send();
    if (this.levels.length > 0) return this.releaseUnfinished(send);
    return this.afterwards === DONE ? send() : send().then(() => this.afterwards);
  }

  private async releaseUnfinished(send: () => Promise<void>): Promise<void> {
    const { runner, levels } = this;
    // A commit that we have refused must end its transaction, as one that the database refuses does.
    if (levels.length === 1 && levels[0]!.letGo) await runner.rollbackTransaction().catch(() => {});
    else if (!runner.isReleased) warnOfOpenRelease(this.dataSource);
    await send();
    for (const { report, letGo = report.hold() } of levels.splice(0)) {
      report.rolledBack();
      await letGo();
    }
    await this.afterwards;
  }
}

/** An entity manager or a repository. */
function isManagerOf(runner: QueryRunner, value: unknown): boolean {
  return (Object(value) as { queryRunner?: unknown }).queryRunner === runner;
}

/** A copy, because to change an object's prototype is slow. */
function watchingCopyOf(broadcaster: Broadcaster): Broadcaster {
  const prototype = Object.getPrototypeOf(broadcaster) as Broadcaster;
  const watching = entryOf(watchingPrototypes, prototype, () => watchingPrototypeOf(prototype));
  return Object.assign(Object.create(watching) as object, broadcaster);
}

/** A broadcaster has some twenty methods, and replacing each for each transaction would be slow. */
function watchingPrototypeOf(prototype: Broadcaster): object {
  const watching = Object.create(prototype) as Record<string, unknown>;
  const names = chainOf(prototype).flatMap((link) => Object.getOwnPropertyNames(link));
  for (const name of names.filter((each) => /^broadcast\w+Event$/.test(each))) {
    watching[name] = function (this: Broadcaster, ...args: unknown[]): unknown {
      const callHooks = (): unknown => (Reflect.get(prototype, name) as Method).apply(this, args);
      return this[WATCH].aroundHooks(args[1] as EntityMetadata | undefined, callHooks);
    };
  }
  watching.broadcast = function (this: Broadcaster, event: string, ...args: unknown[]): Promise<void> {
    return this[WATCH].aroundBroadcast(event, () => prototype.broadcast.call(this, event, ...args));
  };
  return watching;
}

function warnOfOpenRelease(dataSource: object): void {
  if (warnedDataSources.has(dataSource)) return;
  warnedDataSources.add(dataSource);
  logWarning(
    'A QueryRunner was released with its transaction open. Its events count as rolled back, although the next user ' +
      'of the connection may commit its rows. Call commitTransaction() or rollbackTransaction() before release(). ' +
      'This is logged once.',
  );
}
