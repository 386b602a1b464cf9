import { setImmediate } from 'node:timers';

// Nest gives `onModuleDestroy` no signal, so `ContextStoppedEvent` has to learn it from the process. A handler of
// ours would keep the signal from ending the process, so there is one only while somebody else has one too.
// Signals belong to the process, and so does this state.

const SIGNALS: readonly string[] = ['SIGTERM', 'SIGINT', 'SIGHUP', 'SIGQUIT', 'SIGUSR2', 'SIGBREAK'];
const emitter: NodeJS.EventEmitter = process;
let watchers = 0;
let current: string | undefined;

/** The signal that is being handled in this turn of the event loop. */
export function currentSignal(): string | undefined {
  return current;
}

/** Makes `currentSignal` work until the returned function is called. */
export function watchSignals(): () => void {
  const count = (change: 1 | -1): void => {
    watchers += change;
    emitter.off('newListener', onNewListener).off('removeListener', onRemoveListener);
    if (watchers > 0) emitter.on('newListener', onNewListener).on('removeListener', onRemoveListener);
    for (const signal of SIGNALS) follow(signal);
  };
  count(1);
  return () => count(-1);
}

function record(signal: string): void {
  current = signal;
  setImmediate(() => {
    current = undefined;
    follow(signal);
  });
}

function follow(signal: string, anotherIsComing = false): void {
  const handlers = emitter.listeners(signal);
  const present = handlers.includes(record);
  const wanted = watchers > 0 && (anotherIsComing || handlers.some((handler) => handler !== record));
  // First and once, so that handlers which count their rivals do not find this one.
  if (wanted && !present) emitter.prependOnceListener(signal, record);
  if (present && !wanted) emitter.off(signal, record);
}

function onNewListener(name: string, handler: unknown): void {
  if (SIGNALS.includes(name) && handler !== record) follow(name, true);
}

function onRemoveListener(name: string): void {
  if (SIGNALS.includes(name) && emitter.listeners(name).includes(record)) follow(name);
}
