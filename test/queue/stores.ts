export * from '../behaviour/stores.js';
