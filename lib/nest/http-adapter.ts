import type { HttpAdapterHost } from '@nestjs/core';
import type { Observable } from 'rxjs';

/** Calls `ready` as soon as the app has an HTTP adapter. A testing module gets it after its providers are made. */
export function whenAdapterIsSet(host: HttpAdapterHost, ready: () => void): void {
  const { init$ } = host as { init$?: Observable<void> };
  if (init$) return void init$.subscribe(ready);
  if (host.httpAdapter) return ready();
  // Before Nest 11.1.4 nothing announces the adapter, so its first assignment to this app's host is caught.
  Object.defineProperty(host, 'httpAdapter', {
    configurable: true,
    set(adapter: HttpAdapterHost['httpAdapter']) {
      Reflect.deleteProperty(host, 'httpAdapter');
      host.httpAdapter = adapter;
      ready();
    },
  });
}
