import { setImmediate } from 'node:timers/promises';
import { LockError, StepError } from '../driver/driver.js';
import { sqlStateOf } from './connection/database.js';
import type { StepName } from './schema/functions/steps.js';
import type { StoreSql } from './store-sql.js';
import { toAscii } from '../../../support/to-ascii.js';

/** Each is a subtransaction, and past 64 of those PostgreSQL slows every other session. */
const MOST_STEPS = 50;
/** The database works on one while this process works on the answer to the other. */
const MOST_MESSAGES = 2;
/** A wait for a lock, and a deadlock. */
const LOST_TO_A_LOCK = ['55P03', '40P01'];
const NOT_IN_ENCODING = '22P05';

export interface Step {
  readonly step: StepName;
  readonly listener?: string;
  readonly [argument: string]: unknown;
}

interface Call {
  readonly step: Step;
  readonly needsFlush: boolean;
  readonly resolve: (result: never) => void;
  readonly reject: (error: unknown) => void;
}

type StepAnswer = { readonly result: unknown } | { readonly error: { code: string; message: string } };

/** Lets the steps that are asked for together share a round trip and a commit, so the load sets the size of a batch. */
export class StepBatcher {
  private waiting: Call[] = [];
  private senders = 0;

  constructor(private readonly sql: StoreSql) {}

  call<Result>(step: Step, needsFlush = false): Promise<Result> {
    const answer = new Promise<Result>((resolve, reject) =>
      this.waiting.push({ step, needsFlush, resolve, reject }),
    );
    if (this.senders < MOST_MESSAGES) void this.sendAll();
    return answer;
  }

  private async sendAll(): Promise<void> {
    this.senders++;
    while (this.waiting.length > 0) {
      await setImmediate();
      const calls = this.takeMessage();
      if (calls.length > 0) await this.send(calls);
    }
    this.senders--;
  }

  // With one change for each listener at most, and those in the order in which every instance takes their locks.
  private takeMessage(): Call[] {
    const changing = new Set<string | undefined>();
    const taken: Call[] = [];
    this.waiting = this.waiting.filter((call) => {
      const { step, listener } = call.step;
      const changes = step === 'durable_step_apply';
      if (taken.length === MOST_STEPS || (changes && changing.has(listener))) return true;
      if (changes) changing.add(listener);
      taken.push(call);
      return false;
    });
    return taken.sort(
      ({ step: { listener: a = '' } }, { step: { listener: b = '' } }) => Number(a > b) - Number(a < b),
    );
  }

  private async send(calls: readonly Call[]): Promise<void> {
    const message = {
      steps: calls.map(({ step }) => step),
      mayBeLost: !calls.some(({ needsFlush }) => needsFlush),
    };
    try {
      const answers = await this.sql.call<StepAnswer[]>('durable_steps', message).catch((error: unknown) => {
        if (sqlStateOf(error) !== NOT_IN_ENCODING) throw error;
        return this.sql.call<StepAnswer[]>('durable_steps', JSON.parse(JSON.stringify(message, inAscii)));
      });
      answers.forEach((answer, index) => {
        if ('error' in answer) calls[index]!.reject(stepErrorOf(answer.error));
        else calls[index]!.resolve(answer.result as never);
      });
    } catch (error) {
      for (const { reject } of calls) reject(error);
    }
  }
}

function stepErrorOf({ code, message }: { code: string; message: string }): StepError {
  if (!LOST_TO_A_LOCK.includes(code)) return new StepError(message);
  return new LockError(
    `${message}. Look in pg_stat_activity for the session that holds a lock on the store, and end it`,
  );
}

/** For a database whose encoding lacks a character. Errors lose it. A body is JSON, where an escape means the same. */
function inAscii(field: string, value: unknown): unknown {
  if (typeof value !== 'string') return value;
  if (field === 'body') return toAscii(value);
  return field === 'message' || field === 'stack' ? value.replace(/[^\n -~]/g, '?') : value;
}
