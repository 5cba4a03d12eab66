import { getRequestListener } from '@hono/node-server';
import express from 'express';
import Fastify from 'fastify';
import { Hono } from 'hono';
import * as forExpress from 'stashbridge/express';
import * as forFastify from 'stashbridge/fastify';
import * as forFetch from 'stashbridge/fetch';
import { onTestFinished } from 'vitest';
import { serve } from './fixtures.js';

const clientOf = (base) => (path, init) => fetch(base + path, init);

/** Serves a Fastify app on loopback until the test ends, and resolves to a `fetch` that takes a path. */
export async function listen(app) {
  onTestFinished(() => app.close());
  return clientOf(await app.listen({ host: '127.0.0.1', port: 0 }));
}

export const newFastify = (options) => Fastify({ forceCloseConnections: true, ...options });

function handlersOf({ results, rpc, metrics, health }, bridge, target, options) {
  return {
    '/results/:id': results(bridge),
    '/users/:id': rpc(bridge, target, options),
    '/metrics': metrics(bridge),
    '/health': health(bridge),
  };
}

/** Each serves `/users/:id`, results and probes, and resolves to a `fetch` that takes a path. */
export const FRAMEWORKS = {
  async Express(...route) {
    const app = express();
    for (const [path, handler] of Object.entries(handlersOf(forExpress, ...route))) app.all(path, handler);
    return clientOf(await serve(app));
  },
  Fastify(...route) {
    const app = newFastify();
    for (const [path, handler] of Object.entries(handlersOf(forFastify, ...route))) app.all(path, handler);
    return listen(app);
  },
  async Hono(...route) {
    const app = new Hono();
    for (const [path, handler] of Object.entries(handlersOf(forFetch, ...route))) {
      app.all(path, (c) => handler(c.req.raw, { params: c.req.param() }));
    }
    // Test files share their globals.
    return clientOf(await serve(getRequestListener(app.fetch, { overrideGlobalObjects: false })));
  },
  async 'a bare fetch handler'(...route) {
    const handlers = handlersOf(forFetch, ...route);
    return (path, init) => {
      const request = new Request(`http://localhost${path}`, init);
      const [, name, id] = new URL(request.url).pathname.split('/');
      return handlers[id ? `/${name}/:id` : `/${name}`](request, { params: Promise.resolve({ id }) });
    };
  },
};
