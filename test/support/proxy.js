import { once } from 'node:events';
import { connect, createServer } from 'node:net';
import { createServer as createTlsServer } from 'node:tls';

/**
 * A loopback TCP proxy in front of a server, which can cut, stall and refuse connections.
 * `rewrite` makes a transform stream for what each client sends.
 */
export async function startProxy(upstreamUrl, { tls, unref, rewrite } = {}) {
  const upstream = new URL(upstreamUrl);
  const links = new Set();
  let refusing = false;
  let muted = false;

  const server = (tls ? createTlsServer : createServer)({ ...tls, noDelay: true }, (client) => {
    if (refusing) return client.destroy();
    const broker = connect({ host: upstream.hostname, port: upstream.port, noDelay: true });
    const sent = rewrite ? client.pipe(rewrite()) : client;
    const link = { client, sent, broker, stalled: false };
    links.add(link);
    if (unref) for (const socket of [client, broker]) socket.unref();
    for (const [from, to] of [
      [client, broker],
      [broker, client],
    ]) {
      (from === client ? sent : from).pipe(to).on('error', () => {});
      from.on('close', () => {
        // A stalled link passes on nothing, not even that the other end has gone.
        if (link.stalled) return;
        to.destroy();
        links.delete(link);
      });
    }
    if (muted) proxy.stall();
  }).listen(0, '127.0.0.1');
  await once(server, 'listening');
  if (unref) server.unref();

  const url = new URL(upstream);
  url.host = `127.0.0.1:${server.address().port}`;
  const proxy = {
    url: url.href,
    cut() {
      for (const { client, broker } of links) for (const socket of [client, broker]) socket.destroy();
      links.clear();
    },
    /** Open connections go silent in both directions. New ones work. */
    stall() {
      for (const link of links) {
        link.stalled = true;
        link.sent.unpipe().pause();
        link.broker.unpipe().pause();
      }
    },
    /** New connections are silent too. */
    mute() {
      muted = true;
    },
    resume() {
      for (const link of links) {
        if (link.stalled) link.sent.pipe(link.broker).pipe(link.client);
        link.stalled = false;
      }
    },
    down() {
      refusing = true;
      proxy.cut();
    },
    up() {
      refusing = false;
    },
    close() {
      proxy.down();
      server.close();
    },
  };
  return proxy;
}
