import { handingOut, type Interceptor } from './interceptor.js';
import type { TransactionWatcher } from './moments.js';
import { NamedSavepoints } from './named-savepoints.js';
import { TransactionReport } from './transaction-report.js';

/** Each returns a copy of a transaction. */
const DERIVING_METHODS = [
  'withPlugin',
  'withoutPlugins',
  'withSchema',
  'withTables',
  '$extendTables',
  '$omitTables',
  '$pickTables',
];

type Send = () => Promise<unknown>;

/** What Kysely's `startTransaction` begins. Each savepoint and each copy is a new object that can end all of it. */
export class ControlledTransaction {
  private readonly handles = new WeakSet<object>();
  private readonly isNamedBy = (value: unknown): boolean => this.handles.has(value as object);
  private readonly report: TransactionReport;
  /** Only if no driver sees them. */
  private readonly savepoints: NamedSavepoints | undefined;
  private readonly sendRollback: Send;

  constructor(
    private readonly handle: object,
    private readonly interceptor: Interceptor,
    begun: TransactionWatcher['begun'],
  ) {
    const moments = begun({ handle, isNamedBy: this.isNamedBy })!;
    this.report = new TransactionReport(moments);
    this.savepoints = moments.isSeenByDriver ? undefined : new NamedSavepoints();
    const command = (handle as { rollback(): { execute: Send } }).rollback();
    this.sendRollback = () => command.execute();
  }

  intercept(handle: object): void {
    const { report, savepoints, isNamedBy, interceptor } = this;
    this.handles.add(handle);
    const interceptCopy = handingOut((copy: object) => this.intercept(copy));
    for (const name of DERIVING_METHODS) interceptor.wrap(handle, name, interceptCopy);
    this.aroundCommand(handle, 'commit', (send) =>
      report.commit(() => send().then(() => report.moments.ended('committed')), this.sendRollback),
    );
    this.aroundCommand(handle, 'rollback', (send) => report.rollback(send));
    const savepoint = { handle: this.handle, isNamedBy, savepointOf: this.handle };
    this.aroundSavepoint(handle, 'savepoint', (name) =>
      savepoints?.begin(name, () => interceptor.watcher.begun(savepoint)),
    );
    this.aroundSavepoint(handle, 'releaseSavepoint', (name) => savepoints?.released(name));
    this.aroundSavepoint(handle, 'rollbackToSavepoint', (name) => savepoints?.rolledBackTo(name));
  }

  private aroundCommand(
    handle: object,
    method: string,
    around: (send: Send, name: unknown) => unknown,
  ): void {
    this.interceptor.wrap(handle, method, (makeCommand, self, args) => {
      const command = makeCommand.apply(self, args);
      this.interceptor.wrap(command, 'execute', (execute) =>
        around(() => execute.call(command) as Promise<unknown>, args[0]),
      );
      return command;
    });
  }

  private aroundSavepoint(handle: object, method: string, whenSent: (name: unknown) => unknown): void {
    this.aroundCommand(handle, method, async (send, name) => {
      const next = (await send()) as object;
      this.intercept(next);
      await whenSent(name);
      return next;
    });
  }
}
