import type { SearchFilter } from '../durable/admin/admin-input.js';
import type { EventAdmin } from '../durable/admin/event-admin.js';
import type { Invocation } from './arguments.js';
import { confirm } from './confirm.js';

export interface Deletion {
  readonly selection: SearchFilter;
  /** If so, it is worth a question even with no delivery to delete. */
  readonly endsSubscription?: boolean;
  readonly ask: (count: number) => string;
  readonly remove: (questionId?: string) => Promise<number>;
}

/** Resolves with how many deliveries were deleted, or with nothing after a "no". */
export async function deleteIfAgreed(
  admin: EventAdmin,
  { flags }: Invocation,
  { selection, endsSubscription, ask, remove }: Deletion,
): Promise<number | undefined> {
  if (flags.yes) return remove();
  const question = await admin.ask('cancel', selection);
  if (question.count === 0 && !endsSubscription) return 0;
  return (await confirm(ask(question.count))) ? remove(question.id) : undefined;
}
