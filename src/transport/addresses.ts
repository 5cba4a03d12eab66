import dns from 'node:dns';
import type { LookupFunction } from 'node:net';

/**
 * Rotates which of a host name's IP addresses is tried first. Node.js moves on to the next address only if the TCP
 * connect fails, so a broker node that accepts the socket and then closes it would otherwise be retried for ever.
 */
export class Addresses {
  readonly #failed = new Set<string>();
  #current: string | undefined;

  constructor(private readonly resolve: LookupFunction | undefined) {}

  /** Call this when a connection has failed or was lost, so that the next attempt starts with another address. */
  next(): void {
    if (this.#current) this.#failed.add(this.#current);
    this.#current = undefined;
  }

  readonly lookup: LookupFunction = (hostname, options, callback) => {
    (this.resolve ?? dns.lookup)(hostname, { ...options, all: true }, (error, found, family = 0) => {
      if (error) return callback(error, found);
      const all = typeof found === 'string' ? [{ address: found, family }] : found;
      if (all.every(({ address }) => this.#failed.has(address))) this.#failed.clear();
      const rank = (address: string): number => (address === this.#current ? 0 : this.#failed.has(address) ? 2 : 1);
      const ordered = all.toSorted((a, b) => rank(a.address) - rank(b.address));
      const [first] = ordered;
      this.#current = first?.address;
      if (options.all || !first) callback(null, ordered);
      else callback(null, first.address, first.family);
    });
  };
}
