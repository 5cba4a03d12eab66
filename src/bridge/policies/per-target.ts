import type { Route } from '../../wire/route.js';

/** Callers can name any number of targets, so only this many are remembered. */
const MAX_TARGETS = 1000;

/** What a policy keeps for each target. At the limit, an idle target makes room for a new one. */
export class PerTarget<State> {
  readonly #states = new Map<string, State>();

  /** @param tryForget returns false if the state is still needed; otherwise it frees whatever the state holds */
  constructor(
    private readonly create: (route: Route) => State,
    private readonly tryForget: (state: State) => boolean,
  ) {}

  get({ key }: Route): State | undefined {
    return this.#states.get(key);
  }

  /** Returns `undefined` if there is no room for another target. */
  getOrCreate(route: Route): State | undefined {
    let state = this.#states.get(route.key);
    if (state === undefined && (this.#states.size < MAX_TARGETS || this.#forgetOne())) {
      state = this.create(route);
      this.#states.set(route.key, state);
    }
    return state;
  }

  values(): State[] {
    return [...this.#states.values()];
  }

  #forgetOne(): boolean {
    let looked = 0;
    for (const [key, state] of this.#states) {
      this.#states.delete(key);
      if (this.tryForget(state)) return true;
      // A busy target goes to the back, so that the next short search looks at other targets.
      this.#states.set(key, state);
      if (++looked === 8) break;
    }
    return false;
  }
}
