export { withTransactionEvents } from './with-transaction-events.js';
export { clsPropagator } from './cls-propagator.js';
