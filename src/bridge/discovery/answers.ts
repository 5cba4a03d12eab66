import { type DiscoveredWorker, decodeDescription } from '../../wire/discovery.js';
import type { Message } from '../../wire/message.js';

const MAX_WORKERS = 10_000;
/** Once the answers take this many bytes, further workers are listed without their schemas. */
const MAX_BYTES_WITH_SCHEMAS = 32 * 1024 * 1024;
const MAX_BYTES = 2 * MAX_BYTES_WITH_SCHEMAS;

/** Collects the workers' valid answers to one discovery request, in bounded memory. */
export class Answers {
  readonly #workers: DiscoveredWorker[] = [];
  #bytes = 0;

  get latest(): DiscoveredWorker | undefined {
    return this.#workers.at(-1);
  }

  /** Returns false if there is no room for the answer. */
  add(answer: Message): boolean {
    const worker = decodeDescription(answer);
    if (!worker) return true;
    if (this.#bytes < MAX_BYTES_WITH_SCHEMAS) this.#bytes += answer.body.length;
    else {
      worker.handlers = worker.handlers.map(({ request: _request, reply: _reply, ...handler }) => handler);
      this.#bytes += JSON.stringify(worker).length;
    }
    return this.#workers.push(worker) <= MAX_WORKERS && this.#bytes <= MAX_BYTES;
  }

  /** Sorts the workers by name, host and pid, so that the order does not depend on which answered first. */
  sorted(): DiscoveredWorker[] {
    return this.#workers.sort((a, b) => compare(a.name, b.name) || compare(a.host, b.host) || a.pid - b.pid);
  }
}

const compare = (a: string, b: string): number => Number(a > b) - Number(a < b);
