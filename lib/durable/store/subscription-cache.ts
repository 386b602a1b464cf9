import type { Driver } from './driver/driver.js';
import type { Records } from './driver/records.js';
import { inByteOrder } from './rules/listener-views.js';

type Subscriptions = readonly Records['subscription'][];

/** The subscriptions are asked for every second and seldom change, so only their digest is read each time. */
export class SubscriptionCache {
  private known: { readonly digest: string; readonly records: Subscriptions } | undefined;

  constructor(private readonly driver: Driver) {}

  /** In the order of their listeners. It gives the same array for as long as they stay the same. */
  async read(): Promise<Subscriptions> {
    const { queries, records } = this.driver;
    let digest = await queries.subscriptionsDigest();
    while (this.known?.digest !== digest) {
      const before = digest;
      const { rows } = await records.read('subscription', {});
      digest = await queries.subscriptionsDigest();
      // If they changed meanwhile, there is no telling which digest these rows have.
      if (digest === before) this.known = { digest, records: rows.toSorted(byListener) };
    }
    return this.known.records;
  }
}

function byListener(a: Records['subscription'], b: Records['subscription']): number {
  return inByteOrder(a.listener, b.listener) || inByteOrder(a.fingerprint, b.fingerprint);
}
