export { EventsTelemetryModule } from './events-telemetry.module.js';
