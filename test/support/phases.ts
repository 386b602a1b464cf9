import { EventTransactions, TransactionPhase } from 'nestjs-context-events';
import { boot, calls, Ping, type Setup } from './app.js';

export const committed = (value: number) =>
  ['BEFORE_COMMIT', 'AFTER_COMMIT', 'AFTER_COMPLETION'].map((phase) => `${phase} ${value}`);
export const rolledBack = (value: number) => [`AFTER_ROLLBACK ${value}`, `AFTER_COMPLETION ${value}`];
export const callsOf = (value: number) => calls.filter((call) => String(call).endsWith(` ${value}`));

/** An app with a listener of `Ping` for each phase, which records the phase and the value. */
export async function listening(setup?: Setup, start = boot) {
  const parts = await start(setup);
  for (const phase of Object.values(TransactionPhase)) {
    parts.multicaster.on(Ping, ({ value }) => void calls.push(`${phase} ${value}`), { phase, id: phase });
  }
  return { ...parts, transactions: parts.app.get(EventTransactions) };
}
