import type { Pausable, SearchFilter } from '../durable/admin/admin-input.js';
import type { EventAdmin } from '../durable/admin/event-admin.js';
import { totalOf } from '../durable/admin/totals.js';
import type { Invocation } from './arguments.js';
import type { Answer, Command } from './command.js';
import { confirm } from './confirm.js';
import { deleteIfAgreed, type Deletion } from './deletion.js';
import { countOf, fittedName } from './layout.js';

/** How to tell what a command did, and why it left some of the ids that it was given. */
const RESULTS = {
  due: { verb: 'Brought forward', left: 'Not among the delayed, retrying and failed deliveries' },
  cancelled: { verb: 'Cancelled', left: 'Active, or not in the store' },
  resubmitted: { verb: 'Resubmitted', left: 'Not among the failed deliveries' },
  discarded: { verb: 'Discarded', left: 'Not among the failed deliveries' },
};

export const changingCommands = {
  async 'run-now'(admin, invocation) {
    return changed('due', await admin.runNow(selectionOf(invocation)), invocation);
  },

  async cancel(admin, invocation) {
    const selection = selectionOf(invocation);
    const deleted = await deleteIfAgreed(admin, invocation, {
      selection,
      ask: (count) => `Delete ${countOf(count, 'delivery')} for good?`,
      remove: (questionId) => admin.cancel(selection, questionId),
    });
    return deleted === undefined ? declined({ cancelled: 0 }) : changed('cancelled', deleted, invocation);
  },

  async abort(admin, { ids: [id], flags }) {
    const [delivery] = await admin.list({ id, limit: 1 });
    const what = delivery
      ? `the ${delivery.state} delivery of ${fittedName(delivery.listenerId)}`
      : `the delivery ${id}`;
    if (!flags.yes && !(await confirm(`Abort ${what}, and delete it for good?`)))
      return declined({ aborted: false });
    const aborted = await admin.abort(id!);
    const text = aborted
      ? 'Aborted the delivery. An attempt in hand has its signal aborted, and is not retried.'
      : 'Aborted nothing: the delivery has ended, or is not in the store.';
    return { text, json: { aborted }, hasFailed: !aborted };
  },

  async pause(admin, invocation) {
    const { target, name, json } = pausableOf(invocation);
    await admin.pause(target);
    const text = `Paused ${name}. Attempts in hand finish, and events are still stored.`;
    return { text, json: { ...json, paused: true } };
  },

  async resume(admin, invocation) {
    const { target, name, json } = pausableOf(invocation);
    await admin.resume(target);
    return { text: `Resumed ${name}.`, json: { ...json, paused: false } };
  },

  async resubmit(admin, invocation) {
    const count = await admin.runNow({ ...selectionOf(invocation), state: 'failed' });
    return changed('resubmitted', count, invocation);
  },

  async discard(admin, invocation) {
    const { pending, listener } = invocation.flags;
    const deletion = pending ? await ofAllPending(admin, listener!) : ofFailed(admin, invocation);
    const deleted = await deleteIfAgreed(admin, invocation, deletion);
    return deleted === undefined ? declined({ discarded: 0 }) : changed('discarded', deleted, invocation);
  },

  async retire(admin, invocation) {
    const listenerId = invocation.filter.listenerId!;
    const name = fittedName(listenerId);
    const deleted = await deleteIfAgreed(admin, invocation, {
      selection: { listenerId },
      endsSubscription: true,
      ask: (count) => `Retire ${name}, and delete its ${countOf(count, 'delivery')} for good?`,
      remove: (questionId) => admin.retire(listenerId, questionId),
    });
    if (deleted === undefined) return declined({ deleted: 0 });
    const isLeft = (await admin.listeners()).some((each) => each.listenerId === listenerId);
    const note = isLeft
      ? ' It has deliveries that were not counted. To delete those too, retire it again.'
      : '';
    return {
      text: `Retired ${name}, and deleted ${countOf(deleted, 'delivery')}.${note}`,
      json: { listenerId, deleted },
    };
  },

  async empty(admin, { flags }) {
    const listeners = await admin.status();
    const { pending, active, failed } = totalOf(listeners);
    const count = pending + active + failed;
    const contents = `${countOf(count, 'delivery')} and ${countOf(listeners.length, 'listener')}`;
    if (listeners.some(({ instances }) => instances > 0)) {
      console.error(
        'Warning: instances are running on this store, or were when it was copied. Check that it is the copy.',
      );
    }
    if (!flags.yes && !(await confirm(`Delete all that the store holds, ${contents}, for good?`)))
      return declined({ deleted: 0 });
    await admin.empty();
    return { text: `Emptied the store of ${contents}.`, json: { deleted: count } };
  },
} satisfies Record<string, Command>;

function selectionOf({ ids, filter }: Invocation): SearchFilter {
  return ids.length > 0 ? { id: ids } : filter;
}

function pausableOf({ flags: { queue }, filter }: Invocation): {
  target: Pausable;
  name: string;
  json: object;
} {
  if (queue !== undefined)
    return { target: { queue }, name: `the queue ${fittedName(queue)}`, json: { queue } };
  const listenerId = filter.listenerId!;
  return { target: listenerId, name: fittedName(listenerId), json: { listenerId } };
}

function ofFailed(admin: EventAdmin, invocation: Invocation): Deletion {
  const selection = { ...selectionOf(invocation), state: 'failed' } as const;
  const whose = selection.listenerId === undefined ? '' : ` of ${fittedName(selection.listenerId)}`;
  return {
    selection,
    ask: (count) => `Delete ${countOf(count, 'failed delivery')}${whose} for good?`,
    remove: (questionId) => admin.cancel(selection, questionId),
  };
}

async function ofAllPending(admin: EventAdmin, listenerId: string): Promise<Deletion> {
  const { length: instances } = await admin.instances(listenerId);
  const warning = instances > 0 ? `This listener is live on ${countOf(instances, 'instance')}. ` : '';
  return {
    selection: { listenerId },
    endsSubscription: true,
    ask: (count) =>
      `${warning}Delete ${countOf(count, 'failed or waiting delivery')} of ${fittedName(listenerId)} for good?`,
    remove: (questionId) => admin.discardPending(listenerId, questionId),
  };
}

function changed(result: keyof typeof RESULTS, count: number, { ids }: Invocation): Answer {
  const { verb, left } = RESULTS[result];
  const missing = ids.length - count;
  const note = missing > 0 ? ` ${left}: ${countOf(missing, 'id')}.` : '';
  return {
    text: `${verb} ${countOf(count, 'delivery')}.${note}`,
    json: { [result]: count },
    hasFailed: missing > 0,
  };
}

function declined(json: object): Answer {
  return { text: 'Nothing was deleted.', json, hasFailed: true };
}
