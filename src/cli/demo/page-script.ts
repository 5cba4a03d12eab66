/** The demo page's script, served uncompiled. It shows the server's responses as text, never as HTML. */
export const SCRIPT = String.raw`
const SHOWN_HEADERS = ['location', 'retry-after', 'idempotent-replayed'];
const sleep = (ms) => new Promise((resolve) => setTimeout(resolve, ms));

function write(pane, text, className = '') {
  pane.append(Object.assign(document.createElement('div'), { textContent: text, className }));
  pane.scrollTop = pane.scrollHeight;
}

/** Makes a request and shows both sides as they happen. A brief one shows only its status and one field. */
async function send(panes, path, { method = 'GET', headers = {}, body, brief } = {}) {
  const lines = [method + ' ' + path, ...Object.entries(headers).map((header) => header.join(': '))];
  const request = [...lines, ...(body ? [body] : [])].join('\n');
  if (panes.request.lastChild?.textContent !== request) write(panes.request, request);

  const startedAt = performance.now();
  const response = await fetch(path, { method, headers, body, cache: 'no-store' });
  const { status, statusText } = response;
  const summary = status + ' ' + statusText + ' in ' + Math.round(performance.now() - startedAt) + ' ms';
  const tone = status === 202 ? 'wait' : response.ok ? 'good' : 'bad';
  if (brief?.status === status) {
    write(panes.response, summary + '  ' + (JSON.stringify((await response.json())[brief.field]) ?? ''), tone);
    return response;
  }
  write(panes.response, summary, tone);
  for (const name of SHOWN_HEADERS) {
    if (response.headers.has(name)) write(panes.response, name + ': ' + response.headers.get(name), 'note');
  }
  if (status === 202) return response;
  const reader = response.body.pipeThrough(new TextDecoderStream()).getReader();
  for (let part = await reader.read(); !part.done; part = await reader.read()) {
    write(panes.response, part.value.trim().replaceAll('\n\n', '\n'));
  }
  return response;
}

const newKey = () => 'order-' + crypto.getRandomValues(new Uint32Array(1))[0].toString(16);
let key = newKey();
const sendOrder = (panes) => send(panes, '/orders', { method: 'POST', headers: { 'idempotency-key': key } });

const actions = {
  succeed: (panes) => send(panes, '/users/7'),
  miss: (panes) => send(panes, '/users/nobody'),
  hang: (panes) => send(panes, '/slow'),
  async trip(panes) {
    for (let tries = 0; tries < 50; tries++) {
      const { status } = await send(panes, '/stock?database=down', { brief: { status: 500, field: 'code' } });
      if (status !== 500) return;
    }
  },
  async recover(panes) {
    for (let tries = 0; tries < 5; tries++) {
      const { status, headers } = await send(panes, '/stock', { brief: { status: 503, field: 'code' } });
      if (status !== 503) return;
      const seconds = Number(headers.get('retry-after') ?? 1);
      write(panes.response, 'Waiting ' + seconds + ' s, as Retry-After asks.', 'note');
      await sleep(seconds * 1000);
    }
  },
  stream: (panes) => send(panes, '/countdown', { headers: { accept: 'text/event-stream' } }),
  async report(panes) {
    let response = await send(panes, '/reports', { method: 'POST', headers: { prefer: 'respond-async' } });
    const location = response.headers.get('location');
    while (response.status === 202) {
      await sleep(650);
      response = await send(panes, location, { brief: { status: 202, field: 'progress' } });
    }
  },
  order(panes) {
    key = newKey();
    return sendOrder(panes);
  },
  repeat: sendOrder,
};

const calls = (outcome) => (sum) => sum('calls_total', 'outcome="' + outcome + '"');
const longCalls = (event) => (sum) => sum('long_calls_total', 'event="' + event + '"');
const counts = {
  replies: calls('ok'),
  completed: calls('ok'),
  'worker errors': calls('remote'),
  timeouts: calls('timeout'),
  refused: calls('circuit_open'),
  accepted: longCalls('accepted'),
  replayed: longCalls('replayed'),
  'worker runs': (sum) => sum('worker_requests_total'),
  breaker: (sum) => ['closed', 'half-open', 'open'][sum('breaker_state') * 2],
};

/** The counts come from /metrics, so they include calls made with curl. */
async function showCounts() {
  const text = await fetch('/metrics').then((response) => response.text()).catch(() => undefined);
  document.querySelector('#offline').hidden = text !== undefined;
  if (text === undefined) return;
  const samples = text.split('\n');
  for (const cell of document.querySelectorAll('[data-count]')) {
    // On a broker, the target's name has a prefix that ends in a dot.
    const target = new RegExp('[".]' + cell.closest('section').dataset.target + '"');
    const sum = (metric, label = '') =>
      samples
        .filter((line) => line.startsWith('stashbridge_' + metric + '{') && target.test(line) && line.includes(label))
        .reduce((total, line) => total + Number(line.split(' ').at(-1)), 0);
    cell.textContent = cell.dataset.value = counts[cell.dataset.count](sum);
  }
}

for (const section of document.querySelectorAll('section')) {
  const panes = { request: section.querySelector('.request'), response: section.querySelector('.response') };
  section.addEventListener('click', async ({ target }) => {
    const { action } = target.dataset;
    if (!action || section.ariaBusy === 'true') return;
    section.ariaBusy = 'true';
    // A repeat is shown below the answer that it repeats.
    if (action !== 'repeat') for (const pane of Object.values(panes)) pane.replaceChildren();
    try {
      await actions[action](panes);
    } catch (error) {
      write(panes.response, 'The request failed: ' + error.message, 'bad');
    }
    await showCounts();
    section.ariaBusy = 'false';
  });
}

for (;;) {
  if (!document.hidden) await showCounts();
  await sleep(500);
}
`;
