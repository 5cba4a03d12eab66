// Preloaded into every thread of a traced process. It refuses datagrams, name look-ups and connections, except
// connections to the `host:port` pairs in ALLOWED_ADDRESSES. An agent may swallow the error, so each refusal is printed.
const dgram = require('node:dgram');
const dns = require('node:dns');
const { writeSync } = require('node:fs');
const { syncBuiltinESMExports } = require('node:module');
const net = require('node:net');

const allowed = process.env.ALLOWED_ADDRESSES.split(',');

function refuse(what) {
  writeSync(2, `REFUSED ${what}\n`);
  throw new Error(`The test does not allow ${what}`);
}

const { connect } = net.Socket.prototype;
net.Socket.prototype.connect = function (...args) {
  // `net.connect()` passes its arguments as one array.
  const [first, second] = args.flat();
  const { path, host, port } = typeof first === 'object' ? first : { port: first, host: second };
  const address = path || `${host}:${port}`;
  if (!allowed.includes(address)) refuse(`a connection to ${address}`);
  return connect.apply(this, args);
};

for (const method of ['connect', 'send']) dgram.Socket.prototype[method] = () => refuse('a datagram');

for (const api of [dns, dns.promises]) {
  const { lookup } = api;
  api.lookup = (host, ...rest) =>
    net.isIP(host) || allowed.some((address) => address.startsWith(`${host}:`))
      ? lookup(host, ...rest)
      : refuse(`a look-up of ${host}`);
}
syncBuiltinESMExports();
