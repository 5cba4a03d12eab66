import type { Route } from '../../wire/route.js';

/** Callers can name any number of targets, so beyond this many the idle ones are forgotten. */
const MAX_TARGETS = 1000;

/** Holds a policy's state for each target. At `MAX_TARGETS`, adding a target evicts an idle target. */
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

  getOrCreate(route: Route): State {
    let state = this.#states.get(route.key);
    if (state === undefined) {
      this.#makeRoom();
      state = this.create(route);
      this.#states.set(route.key, state);
    }
    return state;
  }

  values(): State[] {
    return [...this.#states.values()];
  }

  #makeRoom(): void {
    let looked = 0;
    for (const [key, state] of this.#states) {
      if (this.#states.size < MAX_TARGETS || ++looked > 8) return;
      this.#states.delete(key);
      // Each search checks at most 8 targets, so a busy target moves to the end and the next search checks others.
      if (!this.tryForget(state)) this.#states.set(key, state);
    }
  }
}
