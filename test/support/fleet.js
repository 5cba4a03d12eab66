import { launch } from './processes.js';

/** Worker processes that are started again when they end, as under a supervisor. See `peers/crashing-worker.js`. */
export async function startFleet(url, queues, { size = 1, waitForStart = true, ...options } = {}) {
  const args = ['test/support/peers/crashing-worker.js', url, JSON.stringify(queues), JSON.stringify(options)];
  let stopped = false;
  const fleet = {
    programs: [],
    deaths: 0,
    /** The `n` of each request that was started, in order within each process. */
    runs: () => fleet.programs.flatMap(({ stdout }) => [...stdout.matchAll(/^ran (.*)/gm)].map(([, n]) => n)),
    stop() {
      stopped = true;
      return Promise.all(fleet.programs.map((program) => program.stop()));
    },
  };
  function supervise() {
    const program = launch(process.execPath, args);
    fleet.programs.push(program);
    void program.exited.then((code) => {
      if (stopped) return;
      if (code !== 0) fleet.deaths++;
      supervise();
    });
    return program;
  }
  const first = Array.from({ length: size }, supervise);
  // A request that is already waiting can kill a worker before it says that it has started.
  if (waitForStart) await Promise.all(first.map((program) => program.printed(/started/)));
  return fleet;
}
