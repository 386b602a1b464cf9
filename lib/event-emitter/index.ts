export { EventEmitterBridgeModule } from './event-emitter-bridge.module.js';
