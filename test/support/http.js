import { once } from 'node:events';
import { request } from 'node:http';
import { text } from 'node:stream/consumers';
import express5 from 'express';
import express4 from 'express4';
import { results, rpc } from 'stashbridge/express';
import { bridgeOn, recordingLogger, serve, unique, workerOn } from './fixtures.js';
import { gatewayWith } from './gateway.js';

export const EXPRESSES = [
  ['Express 5', express5],
  ['Express 4', express4],
];

async function busWith(handler) {
  const bus = `memory://${unique()}`;
  await workerOn(bus).handle('q', handler).start();
  return bus;
}

/** Serves `/users/:id` and `/files/*rest` for every method, and resolves to `{ url, warnings }`. */
export function expressHost(express, before = []) {
  return async (handler, options, { bus, store } = {}) => {
    const logger = recordingLogger();
    const bridge = bridgeOn(bus ?? (await busWith(handler)), { logger, breaker: false });
    const app = express().use([...before, results(bridge, { store })]);
    app.all('/users/:id', rpc(bridge, 'q', { ...options, name: 'users' }));
    app.all(express === express4 ? '/files/:rest(*)' : '/files/*rest', rpc(bridge, 'q', { ...options, name: 'files' }));
    return { url: await serve(app), bridge, warnings: () => logger.lines.map((line) => JSON.stringify(line)) };
  };
}

export async function gatewayHost(handler, options, { bus, ...config } = {}) {
  const routes = ['GET', 'DELETE', 'POST'].flatMap((method) =>
    ['/users/:id', '/files/*rest'].map((path) => ({ method, path, target: 'q', ...options })),
  );
  const gateway = await gatewayWith({ url: bus ?? (await busWith(handler)), breaker: false, routes, ...config });
  const warnings = () => gateway.lines.filter(({ level }) => level === 40).map((line) => JSON.stringify(line));
  return { ...gateway, warnings };
}

const parsersOf = (express) => [express.json(), express.urlencoded({ extended: true }), express.text(), express.raw()];

/** Every way to put a route on HTTP. */
export const HOSTS = [
  ...EXPRESSES.flatMap(([name, express]) => [
    [name, expressHost(express)],
    [`${name} with body parsers`, expressHost(express, parsersOf(express))],
  ]),
  ['the gateway', gatewayHost],
];

/** Unlike `fetch`, this sends a body with any method, and adds no headers. */
export async function send(url, { method = 'GET', headers, body } = {}) {
  const length = body === undefined ? {} : { 'content-length': Buffer.byteLength(body) };
  const [response] = await once(request(url, { method, headers: { ...length, ...headers } }).end(body), 'response');
  return { status: response.statusCode, headers: response.headers, body: await text(response) };
}
