import type { EventAdmin } from '../durable/admin/event-admin.js';
import type { Invocation } from './arguments.js';

/** What a command has to say, to people and to programs. */
export interface Answer {
  readonly text: string;
  readonly json: object;
  readonly hasFailed?: boolean;
}

export type Command = (admin: EventAdmin, invocation: Invocation) => Promise<Answer>;
