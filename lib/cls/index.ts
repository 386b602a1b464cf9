export { withTransactionEvents } from './with-transaction-events.js';
