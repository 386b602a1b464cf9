import { asFailed } from '../durable/admin/as-failed.js';
import { totalOf } from '../durable/admin/totals.js';
import { toPlainData } from '../serialization/plain-data.js';
import type { Command } from './command.js';
import { errorGroupList, eventDetails, eventTable, failureList, historyTable } from './event-reports.js';
import { statusReport } from './status-report.js';

export const readingCommands = {
  async status(admin) {
    const listeners = await admin.status();
    return { text: statusReport(listeners), json: { ...totalOf(listeners), listeners } };
  },

  async errors(admin, { filter }) {
    const groups = await admin.errorGroups(filter);
    return { text: errorGroupList(groups), json: groups };
  },

  async list(admin, { filter, page }) {
    const events = await admin.list({ ...filter, ...page });
    return { text: eventTable(events, page.limit), json: events };
  },

  async show(admin, { ids: [id] }) {
    const copies = (await admin.details({ id })).map(withPlainEvent);
    const [first, ...otherCopies] = copies;
    if (!first) throw new Error(`The store has no delivery ${id}. It may have been delivered or cancelled.`);
    const json = otherCopies.length > 0 ? { ...first, otherCopies } : first;
    return { text: copies.map(eventDetails).join('\n\n'), json };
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
} satisfies Record<string, Command>;

function withPlainEvent<Stored extends { data: unknown }>({
  data,
  ...delivery
}: Stored): Omit<Stored, 'data'> & { event: unknown } {
  return { ...delivery, event: toPlainData(data) };
}
