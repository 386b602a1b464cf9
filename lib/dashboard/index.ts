export type { EventsDashboardOptions } from './dashboard-options.js';
export { EventsDashboardModule } from './events-dashboard.module.js';
