export { type RecordedEvents, recordEvents } from './record-events.js';
