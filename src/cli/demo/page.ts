import { createHash } from 'node:crypto';
import { HttpResponse } from '../../http/response/response.js';
import { SCRIPT } from './page-script.js';
import { STYLE } from './page-style.js';

interface Stop {
  /** The target whose counts are shown. */
  target: string;
  title: string;
  text: string;
  /** The button labels, keyed by the name of the action in `page-script.ts` that each button runs. */
  buttons: Record<string, string>;
  counts: string[];
}

const STOPS: Stop[] = [
  {
    target: 'users.get',
    title: 'Get a reply',
    text: 'The request goes through a queue to a worker. Its reply, or its own error, comes back.',
    buttons: { succeed: 'Call', miss: 'Ask for nobody' },
    counts: ['replies', 'worker errors'],
  },
  {
    target: 'slow',
    title: 'Time out',
    text: 'This worker hangs. The call ends at its deadline of one second, and the worker is told to stop.',
    buttons: { hang: 'Call the slow worker' },
    counts: ['timeouts', 'refused'],
  },
  {
    target: 'stock',
    title: 'Trip the breaker, and recover',
    text: 'After five failures, calls are refused at once. Five seconds later, one good call closes the breaker.',
    buttons: { trip: 'Trip it', recover: 'Recover' },
    counts: ['worker errors', 'refused', 'replies', 'breaker'],
  },
  {
    target: 'countdown',
    title: 'Stream',
    text: 'The handler is a generator. Each item arrives as a server-sent event as soon as it is ready.',
    buttons: { stream: 'Count down' },
    counts: ['completed'],
  },
  {
    target: 'reports',
    title: 'Become a 202',
    text: 'Long work is accepted at once. The client polls for its progress, and then for the result.',
    buttons: { report: 'Build a report' },
    counts: ['accepted', 'completed'],
  },
  {
    target: 'orders',
    title: 'Replay by key',
    text: 'A request that is repeated with the same key gets the first answer, and the work runs only once.',
    buttons: { order: 'Place an order', repeat: 'Send it again' },
    counts: ['worker runs', 'replayed'],
  },
];

const section = ({ target, title, text, buttons, counts }: Stop, index: number): string => `
<section data-target="${target}" aria-labelledby="title-${index}">
  <div>
    <h2 id="title-${index}"><span aria-hidden="true">${index + 1}</span>${title}</h2>
    <p>${text}</p>
    ${Object.entries(buttons)
      .map(([action, label]) => `<button data-action="${action}">${label}</button>`)
      .join(' ')}
  </div>
  <div><h3>Request</h3><pre class="request"></pre></div>
  <div><h3>Response</h3><pre class="response" role="log"></pre></div>
  <div><h3>Live counts</h3><dl>
    ${counts.map((name) => `<dt>${name}</dt><dd data-count="${name}"></dd>`).join('')}
  </dl></div>
</section>`;

const PAGE = `<!doctype html>
<html lang="en">
<meta charset="utf-8">
<meta name="viewport" content="width=device-width, initial-scale=1">
<title>A tour of stashbridge</title>
<link rel="icon" href="data:,">
<style>${STYLE}</style>
<header>
  <div>
    <h1>stashbridge</h1>
    <p>Every call ends exactly once, by its deadline, with its own reply or an error that says what happened.</p>
  </div>
  <nav><a href="docs">API</a><a href="metrics">Metrics</a><a href="health">Health</a></nav>
</header>
<noscript>This page needs JavaScript. The terminal shows the same tour as curl lines.</noscript>
<p id="offline" role="alert" hidden>The demo is not answering. Start it again in your terminal.</p>
<main>${STOPS.map(section).join('')}</main>
<script type="module">${SCRIPT}</script>
</html>
`;

const hashOf = (source: string): string => `'sha256-${createHash('sha256').update(source).digest('base64')}'`;

const POLICY = [
  "default-src 'none'",
  `script-src ${hashOf(SCRIPT)}`,
  `style-src ${hashOf(STYLE)}`,
  "connect-src 'self'",
  'img-src data:',
  "base-uri 'none'",
].join('; ');

export function servePage(): HttpResponse {
  const response = new HttpResponse()
    .setHeader('content-type', 'text/html; charset=utf-8')
    .setHeader('content-security-policy', POLICY)
    .setHeader('cache-control', 'no-cache');
  response.body = PAGE;
  return response;
}
