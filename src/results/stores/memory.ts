import { v4 as uuid } from 'uuid';
import { unsharedCopy } from '../../base/bytes.js';
import { checkOptions, limit } from '../../base/options.js';
import { ExpiringMap } from '../../stash/expiring-map.js';
import { lifetimeOf, type Records, type ResultRecord, type ResultStore, StoreFull } from '../store.js';

export interface MemoryStoreOptions {
  /** Default 100,000. */
  maxRecords?: number;
  /** Default 256 MiB. */
  maxBytes?: number;
}

const BYTES_PER_RECORD = 1024;

function sizeOf({ progress = '', request, outcome }: ResultRecord): number {
  const reply = outcome?.kind === 'reply' ? outcome.reply : undefined;
  const rest = JSON.stringify([request, reply?.headers]);
  return BYTES_PER_RECORD + progress.length + rest.length + (reply?.body.length ?? 0);
}

/**
 * Keeps results in this process, and loses them with it. At either limit it refuses new calls; the outcomes of
 * the calls that it has accepted are still stored.
 */
export function createMemoryStore(options: MemoryStoreOptions = {}): ResultStore {
  checkOptions('createMemoryStore', options, { maxRecords: limit, maxBytes: limit });
  const maxRecords = options.maxRecords ?? 100_000;
  const maxBytes = options.maxBytes ?? 256 * 1024 * 1024;
  const identity = uuid();
  const ids = new Map<string, string>();
  const listeners = new Set<(id: string) => void>();
  const records = new ExpiringMap<ResultRecord>(release, { unref: true });
  let bytes = 0;

  function release(record: ResultRecord): void {
    bytes -= sizeOf(record);
    if (record.key && ids.get(record.key) === record.id) ids.delete(record.key);
  }

  function put(record: ResultRecord, lifetime: number): void {
    bytes += sizeOf(record);
    if (record.key) ids.set(record.key, record.id);
    records.add(record.id, record, lifetime);
  }

  function take(id: string): void {
    const record = records.take(id);
    if (record) release(record);
  }

  function announce(id: string): void {
    for (const listener of listeners) listener(id);
  }

  const store: Records = {
    up: true,
    lasting: false,
    failedSince: () => false,
    identity: async () => identity,
    async create(id, accepted, ignored = [], otherKey): Promise<string | undefined> {
      for (const key of [otherKey, accepted.key]) {
        const holder = key && ids.get(key);
        if (holder && !ignored.includes(holder)) return holder;
      }
      if (records.size >= maxRecords) throw new StoreFull(`the result store holds maxRecords (${maxRecords})`);
      if (bytes + BYTES_PER_RECORD > maxBytes) throw new StoreFull(`the result store holds maxBytes (${maxBytes})`);
      put({ ...accepted, id }, lifetimeOf(accepted));
      return undefined;
    },
    holderOf: async (key) => ids.get(key),
    async read(id): Promise<ResultRecord | undefined> {
      const record = records.get(id);
      return record && { ...record };
    },
    async report(id, progress): Promise<void> {
      const record = records.get(id);
      const growth = progress.length - (record?.progress?.length ?? 0);
      if (!record || record.outcome || bytes + growth > maxBytes) return;
      record.progress = progress;
      bytes += growth;
    },
    async complete(id, outcome): Promise<boolean> {
      const record = records.get(id);
      if (!record || record.outcome) return false;
      take(id);
      // The body is copied, because a delivered body is a slice of a much larger socket buffer.
      const kept =
        outcome.kind === 'reply'
          ? { ...outcome, reply: { ...outcome.reply, body: unsharedCopy(outcome.reply.body) } }
          : outcome;
      put({ ...record, outcome: kept }, record.retention);
      announce(id);
      return true;
    },
    // This store cannot lose the record of a call that is still waiting.
    keepOrphan: async () => {},
    readOrphan: async () => undefined,
    async remove(id): Promise<void> {
      take(id);
      announce(id);
    },
    onChange(listener): () => void {
      listeners.add(listener);
      return () => listeners.delete(listener);
    },
    async close(): Promise<void> {
      for (const record of records.takeAll()) release(record);
    },
  };
  return store;
}
