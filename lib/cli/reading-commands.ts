import { UnknownQueueError } from '../durable/admin/admin-errors.js';
import { asFailed } from '../durable/admin/as-failed.js';
import { totalOf } from '../durable/admin/totals.js';
import { toPlainData } from '../serialization/plain-data.js';
import type { Command } from './command.js';
import {
  endedDetails,
  errorGroupList,
  eventDetails,
  eventTable,
  failureList,
  historyTable,
} from './event-reports.js';
import { groupTable, scheduleTable } from './listener-reports.js';
import { statusReport } from './status-report.js';

export const readingCommands = {
  async status(admin, { flags: { queue } }) {
    const all = await admin.workStatus();
    const queues = (await admin.queues(all)).filter((each) => queue === undefined || each.queue === queue);
    if (queue !== undefined && queues.length === 0) throw new UnknownQueueError('status', queue);
    const listeners = all.filter(
      ({ listenerId }) => queue === undefined || queues[0]!.listenerIds.includes(listenerId),
    );
    return { text: statusReport(listeners, queues), json: { ...totalOf(listeners), listeners, queues } };
  },

  async errors(admin, { filter }) {
    const groups = await admin.errorGroups(filter);
    return { text: errorGroupList(groups), json: groups };
  },

  async list(admin, { filter, page }) {
    const events = await admin.list({ ...filter, ...page });
    return { text: eventTable(events, page.limit), json: events };
  },

  async show(admin, { ids: [given] }) {
    const report = await admin.report(given!);
    const copies = report ? (await admin.details({ id: report.id })).map(withPlainEvent) : [];
    const [first, ...otherCopies] = copies;
    const values = { progress: report?.progress?.value, result: report?.result?.value };
    if (report?.end) {
      const ended = { id: report.id, listenerId: report.listenerId, state: report.end, ...values };
      return { text: endedDetails(ended), json: ended };
    }
    if (!first)
      throw new Error(`The store has no delivery ${given}. It may have been delivered or cancelled.`);
    const json = { ...first, ...values, ...(otherCopies.length > 0 && { otherCopies }) };
    return { text: copies.map((copy) => eventDetails(copy, values.progress)).join('\n\n'), json };
  },

  async failed(admin, { filter, page }) {
    const deliveries = await admin.details({ ...filter, ...page, state: 'failed' });
    const failures = deliveries.map(withPlainEvent).map(asFailed);
    return { text: failureList(failures, page.limit), json: failures };
  },

  async history(admin, { filter, page }) {
    const kept = await admin.history({ ...filter, ...page });
    return { text: historyTable(kept, page.limit), json: kept };
  },

  async groups(admin, { filter, page }) {
    const groups = await admin.largestGroups(filter.listenerId!, page.limit);
    return { text: groupTable(groups), json: groups };
  },

  async schedules(admin, { filter: { listenerId, key }, page: { limit } }) {
    const schedules = await admin.schedules({ listenerId, key, limit });
    return { text: scheduleTable(schedules, limit), json: schedules };
  },
} satisfies Record<string, Command>;

function withPlainEvent<Stored extends { data: unknown }>({
  data,
  ...delivery
}: Stored): Omit<Stored, 'data'> & { event: unknown } {
  return { ...delivery, event: toPlainData(data) };
}
