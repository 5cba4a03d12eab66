import { subscribe } from 'node:diagnostics_channel';
import type { FastifyInstance, RouteOptions } from 'fastify';

type RouteListener = (route: RouteOptions, instance: FastifyInstance) => void;

const listeners = new WeakMap<object, RouteListener>();

/**
 * Calls `listener` when `handler` is registered on a route; `listener` may change the route's options. This is a
 * handler's only way to learn its path or to see a body before Fastify's parser does. It does not work for a Fastify
 * app that was created before this module was loaded.
 */
export function onRouteOf(handler: object, listener: RouteListener): void {
  listeners.set(handler, listener);
}

// Fastify publishes each new app on this diagnostics channel. The hook changes only routes with our handlers.
subscribe('fastify.initialization', (message) => {
  (message as { fastify: FastifyInstance }).fastify.addHook('onRoute', function stashbridgeOnRoute(route) {
    listeners.get(route.handler)?.(route, this);
  });
});
