export { type RecordedEvents, recordEvents, type WaitOptions } from './record-events.js';
