import { defer, merge, type Observable, ReplaySubject, takeUntil } from 'rxjs';
import type { EventPlugin } from '../core/plugin.js';

/**
 * Completes the streams of `observe()` when the app has closed. A stream that feeds a client would keep the server
 * open, and so the app. Only one that was subscribed to after start-up can be a client's, so the others stay.
 */
export class StreamEnder implements EventPlugin {
  private readonly closed = new ReplaySubject<void>(1);
  private readonly clientsReleased = new ReplaySubject<void>(1);
  private hasStarted = false;

  untilEnd<T>(stream: Observable<T>): Observable<T> {
    const end = defer(() => (this.hasStarted ? merge(this.closed, this.clientsReleased) : this.closed));
    return stream.pipe(takeUntil(end));
  }

  bootstrap(): void {
    this.hasStarted = true;
  }

  releaseClients(): void {
    this.clientsReleased.next();
  }

  close(): void {
    this.closed.next();
  }
}
