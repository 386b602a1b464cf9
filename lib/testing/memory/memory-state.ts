import type { JobData, OutboxRow, Subscription } from '../../durable/store/event-store.js';

export interface MemoryRow extends OutboxRow {
  readonly publishedAt: Date;
}

export interface MemoryJob {
  readonly listenerId: string;
  readonly id: string;
  readonly data: JobData;
  readonly key: string | undefined;
  readonly publishedAt: Date;
  state: 'pending' | 'active' | 'failed';
  attempts: number;
  allowedAttempts: number;
  failure?: { readonly message: string; readonly stack?: string; readonly at: Date };
}

/** What PostgreSQL keeps in its tables. */
export class MemoryState {
  outbox: MemoryRow[] = [];
  /** By id, oldest first. */
  readonly jobs = new Map<string, MemoryJob>();
  /** By listener id. */
  readonly subscriptions = new Map<string, Subscription>();
  /** The ids of the listeners that the app has now. */
  present = new Set<string>();
  /** Those of them that are `everyInstance` and run here. */
  broadcasts = new Set<string>();
}
