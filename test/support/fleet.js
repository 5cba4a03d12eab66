import { launch } from './processes.js';

const printed = ({ stdout }, word) => [...stdout.matchAll(new RegExp(`^${word} (.*)`, 'gm'))].map(([, n]) => n);
// The callback takes the error of a process that has ended.
const release = ({ child }) => child.send('release', () => {});

function runningIn(program) {
  const running = printed(program, 'ran');
  for (const n of printed(program, 'ended')) running.splice(running.indexOf(n), 1);
  return running;
}

/** Worker processes that are started again when they end, as under a supervisor. See `peers/crashing-worker.js`. */
export async function startFleet(url, queues, { size = 1, waitForStart = true, ...options } = {}) {
  const args = ['test/support/peers/crashing-worker.js', url, JSON.stringify(queues), JSON.stringify(options)];
  let stopped = false;
  let released = false;
  const fleet = {
    programs: [],
    /** How many processes have ended with another code than 0, or by a signal. */
    deaths: 0,
    /** The `n` of each request that was started, in order within each process. */
    runs: () => fleet.programs.flatMap((program) => printed(program, 'ran')),
    /** The `n` of each request that a living process is running. */
    running: () => fleet.programs.filter(({ alive }) => alive).flatMap(runningIn),
    /** Lets requests with `held: true` go on, from now on. */
    release() {
      released = true;
      fleet.programs.forEach(release);
    },
    stop() {
      stopped = true;
      return Promise.all(fleet.programs.map((program) => program.stop()));
    },
  };
  function supervise() {
    const program = launch(process.execPath, args, { ipc: true });
    if (released) release(program);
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
