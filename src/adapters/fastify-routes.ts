import { subscribe } from 'node:diagnostics_channel';
import type { FastifyInstance, RouteOptions } from 'fastify';

type RouteListener = (route: RouteOptions, instance: FastifyInstance) => void;

const listeners = new WeakMap<object, RouteListener>();

/**
 * Calls `listener` when `handler` is given a route, whose options it may change. A handler has no other way to learn its
 * path or to see a body before Fastify's parser does. An app that was made before this file loaded is not heard.
 */
export function onRouteOf(handler: object, listener: RouteListener): void {
  listeners.set(handler, listener);
}

// Fastify announces each new app on this channel, so that libraries can add hooks. Other routes are left as they are.
subscribe('fastify.initialization', (message) => {
  (message as { fastify: FastifyInstance }).fastify.addHook('onRoute', function stashbridgeOnRoute(route) {
    listeners.get(route.handler)?.(route, this);
  });
});
