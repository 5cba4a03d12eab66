// Each refusal by a bridge is checked when it happens, against what that bridge could really have seen.

/** A look at the queue is too old to refuse on after this many milliseconds. */
const LOOK_LASTS = 1000;
/** The breaker's window, and one of its buckets. */
const WINDOW = 11_000;
/** More than half of the ten calls that a breaker needs. */
const FEWEST_FAILURES = 6;

/** Returns the function that gives what a bridge's process has seen of a queue. */
export function watchBridges({ world, options, verify }) {
  const views = new Map();
  function viewOf(host, queue) {
    const key = `${host.name} ${queue}`;
    if (!views.has(key))
      views.set(key, { looks: [], timeouts: [], errors: [], answeredAt: -Infinity, state: 'closed' });
    return views.get(key);
  }

  function checkShedding(host, { looks, timeouts }, { id, timeout }) {
    const look = looks.at(-1);
    const hasBacklog = look?.messages > 0 && host.now - look.at <= LOOK_LASTS;
    verify('shedding refuses only while requests wait', options.loadShedding && hasBacklog, id);
    verify(
      'shedding refuses only calls like those that were lost',
      timeouts.some((lost) => lost.timeout >= timeout),
      id,
    );
  }

  function checkBreaker(view, { id, timeout }) {
    const since = ({ at }) => at >= view.openedAt - WINDOW;
    const [timeouts, errors] = [view.timeouts.filter(since), view.errors.filter(since)];
    const failures = [...timeouts, ...errors].filter(({ at }) => at <= view.openedAt);
    verify('a breaker opens only after failures', view.state !== 'closed' && failures.length >= FEWEST_FAILURES, id);
    const answersNobody = timeouts.some(({ startedAt }) => startedAt >= view.answeredAt);
    const failsItsLike = timeouts.some((lost) => lost.timeout >= timeout);
    verify('a breaker lets calls with more time through', answersNobody || failsItsLike || errors.length > 0, id);
  }

  world.events
    .on('looked', ({ host, queue, counts }) => viewOf(host, queue).looks.push({ at: host.now, ...counts }))
    .on('breaker', ({ host, queue, state }) => {
      const view = viewOf(host, queue);
      if (view.state === 'closed') view.openedAt = host.now;
      view.state = state;
    })
    .on('callEnded', ({ host, queue, error, duration }) => {
      const [view, at] = [viewOf(host, queue), host.now];
      const timeout = Number(/no reply within (\d+) ms/.exec(error?.message)?.[1]);
      if (timeout) view.timeouts.push({ at, timeout, startedAt: at - duration });
      else if (error?.remote?.status >= 500) view.errors.push({ at });
    })
    .on('confirmed', (message) => {
      for (const request of world.requestsIn(message)) request.isConfirmed = true;
    })
    .on('ended', (request) => {
      const { id, kind, caller, queue, outcome } = request;
      const view = viewOf(caller, queue);
      if (outcome === 'OVERLOADED') checkShedding(caller, view, request);
      else if (outcome === 'CIRCUIT_OPEN') checkBreaker(view, request);
      else if (outcome === 'ok' && kind === 'send')
        verify('a send resolves only on its confirm', request.isConfirmed, id);
      else if (outcome === 'ok' && kind === 'call') view.answeredAt = caller.now;
    });
  return viewOf;
}
