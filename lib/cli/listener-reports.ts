import type { ScheduleView } from '../durable/admin/overview.js';
import type { GroupSize } from '../durable/store/delivery-admin.js';
import { type Column, number, table } from './layout.js';

const GROUP_COLUMNS: Column<GroupSize>[] = [
  { title: 'GROUP', cell: ({ group }) => group || '""' },
  { title: 'DELIVERIES', cell: ({ count }) => number(count), alignsRight: true },
];

const SCHEDULE_COLUMNS: Column<ScheduleView>[] = [
  { title: 'LISTENER', cell: ({ listenerId }) => listenerId },
  { title: 'KEY', cell: ({ key }) => key ?? '-' },
  { title: 'EXPRESSION', cell: ({ expression }) => expression },
  { title: 'TIME ZONE', cell: ({ timeZone }) => timeZone },
  { title: 'NEXT TICK', cell: ({ nextTick }) => nextTick?.dueAt.toISOString() ?? '-' },
  { title: 'ITS ID', cell: ({ nextTick }) => nextTick?.id ?? '-' },
];

export function groupTable(groups: readonly GroupSize[]): string {
  return groups.length === 0 ? 'None of its deliveries has a group.' : table(GROUP_COLUMNS, groups);
}

export function scheduleTable(schedules: readonly ScheduleView[], limit: number): string {
  if (schedules.length === 0) return 'No such schedules.';
  const more =
    schedules.length >= limit ? ['There may be more: raise --limit, or add --listener or --key.'] : [];
  return [table(SCHEDULE_COLUMNS, schedules), ...more].join('\n\n');
}
