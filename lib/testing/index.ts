export { type RecordedEvents, recordEvents, type SettleOptions, type WaitOptions } from './record-events.js';
export { withInMemoryStore } from './with-in-memory-store.js';
