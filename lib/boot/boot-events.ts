import type { INestApplicationContext } from '@nestjs/common';
import { BuiltInEvent } from '../events/built-in-event.js';

/** `runApplication` has begun, and there is no app yet. */
export class ApplicationStartingEvent extends BuiltInEvent {}

abstract class AppEvent extends BuiltInEvent {
  constructor(app: INestApplicationContext) {
    super(app);
  }

  /** The app, which is also the event's source. */
  get app(): INestApplicationContext {
    return this.source as INestApplicationContext;
  }
}

/** `create()` has returned the app, and `init()` comes next. */
export class ApplicationPreparedEvent extends AppEvent {}

/** The app is initialised, and `start(app)` comes next. */
export class ApplicationStartedEvent extends AppEvent {}

/** `start(app)` has finished: the app is ready for work. */
export class ApplicationReadyEvent extends AppEvent {}

/** A step of `runApplication` has failed. The app, if there is one, is closed next. */
export class ApplicationFailedEvent extends BuiltInEvent {
  constructor(
    source: object,
    /** What `runApplication` is about to throw. */
    readonly error: unknown,
  ) {
    super(source);
  }
}
