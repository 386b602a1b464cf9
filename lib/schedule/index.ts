export { ScheduledEvent } from '../durable/ticks/scheduled-event.js';
export {
  type ScheduleDefinition,
  type ScheduleId,
  Schedules,
  type ScheduleSummary,
} from '../durable/ticks/schedules.js';
export { OnSchedule, type ScheduleDecorator, type ScheduleOptions } from './on-schedule-decorator.js';
