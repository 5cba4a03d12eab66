import { type Logger, shield } from './log.js';

type Listener<Payload> = (payload: Payload) => unknown;

/** Typed events. A listener that throws or rejects is logged and disturbs nothing else. */
export interface Events<Map> {
  on<Name extends keyof Map>(name: Name, listener: Listener<Map[Name]>): this;
  once<Name extends keyof Map>(name: Name, listener: Listener<Map[Name]>): this;
  off<Name extends keyof Map>(name: Name, listener: Listener<Map[Name]>): this;
}

export class Emitter<Map> implements Events<Map> {
  // The listener arrays are replaced and never mutated, so a listener may add or remove listeners during an emit.
  readonly #entries: { [Name in keyof Map]?: { listener: Listener<Map[Name]>; once: boolean }[] } = {};

  constructor(readonly logger: Logger) {}

  on<Name extends keyof Map>(name: Name, listener: Listener<Map[Name]>, once = false): this {
    this.#entries[name] = [...(this.#entries[name] ?? []), { listener, once }];
    return this;
  }

  once<Name extends keyof Map>(name: Name, listener: Listener<Map[Name]>): this {
    return this.on(name, listener, true);
  }

  off<Name extends keyof Map>(name: Name, listener: Listener<Map[Name]>): this {
    this.#entries[name] = this.#entries[name]?.filter((entry) => entry.listener !== listener);
    return this;
  }

  emit<Name extends keyof Map>(name: Name, payload: Map[Name]): void {
    const entries = this.#entries[name];
    if (!entries) return;
    for (const { listener, once } of entries) {
      if (once) this.off(name, listener);
      shield(this.logger, 'An event listener', () => listener(payload));
    }
  }
}
