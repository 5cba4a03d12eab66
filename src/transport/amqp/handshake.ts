import net from 'node:net';
import tls from 'node:tls';
import amqplib from 'amqplib';
import { messageOf } from '../../base/log.js';
import { ACCESS_REFUSED, BrokerError, INTERNAL_ERROR } from '../transport.js';

const METHOD_FRAME = 1;
const [CONNECTION_START, CONNECTION_TUNE, CONNECTION_CLOSE] = [0x000a_000a, 0x000a_001e, 0x000a_0032];

export const LOGIN_REFUSED = 'the login was refused; check the user name and password';
const CERTIFICATE_REFUSED =
  'the certificate login was refused; check that the broker has a user with the name that ssl_cert_login_from takes from the certificate';
const NO_CERTIFICATE_LOGIN =
  'the broker offers no certificate login; it needs the plugin rabbitmq_auth_mechanism_ssl, EXTERNAL in auth_mechanisms, and ssl_options.verify = verify_peer';
const NO_PASSWORD_LOGIN =
  'the broker offers no password login; for a certificate login, add ?auth_mechanism=external to the URL';

/** Opens an AMQP connection. Rejects with a BrokerError only for a failure that a retry will not fix. */
export async function handshake(
  address: amqplib.Options.Connect,
  options: amqplib.SocketOptions,
): Promise<amqplib.ChannelModel> {
  const [connecting, socket] = withSocket(address.protocol === 'amqps' ? tls : net, () =>
    amqplib.connect(address, options),
  );
  // amqplib drops the reason that the broker gives for closing, so the bytes of the handshake are kept.
  const received: Buffer[] = [];
  const read = socket?.read;
  if (socket && read) {
    socket.read = (size) => {
      const chunk = read.call(socket, size);
      if (chunk) received.push(chunk);
      return chunk;
    };
  }
  try {
    return await connecting;
  } catch (error) {
    const frame = lastMethod(Buffer.concat(received));
    const refusal = asRefusal(error, options.credentials?.mechanism === 'EXTERNAL');
    const hangUp = refusal ? undefined : hangUpReason(frame, socket?.bytesWritten ?? 0, Number(address.frameMax));
    const reason = hangUp ? `${messageOf(error)}; ${hangUp}` : temporaryReason(frame);
    throw reason ? new Error(reason) : (refusal ?? error);
  } finally {
    if (socket && read) socket.read = read;
  }
}

/**
 * Captures the socket that amqplib opens, by briefly replacing `connect` in `net` or `tls`. amqplib accepts no socket
 * from us, and exposes its own only after a successful handshake. The `net.client.socket` diagnostics channel omits TLS
 * sockets on Node 20. amqplib opens the socket synchronously, so no other code sees the replaced `connect`.
 */
function withSocket<Result>(module: object, open: () => Result): [Result, net.Socket | undefined] {
  const { connect } = module as typeof net;
  let socket: net.Socket | undefined;
  Reflect.set(module, 'connect', (...args: Parameters<typeof connect>): net.Socket => {
    socket = connect(...args);
    return socket;
  });
  try {
    const result = open();
    return [result, socket];
  } finally {
    Reflect.set(module, 'connect', connect);
  }
}

/** The last method frame that the broker sent, starting at its class and method ids. */
function lastMethod(frames: Buffer): Buffer | undefined {
  let last: Buffer | undefined;
  for (let at = 0; at + 14 <= frames.length; at += frames.readUInt32BE(at + 3) + 8) {
    if (frames[at] === METHOD_FRAME) last = frames.subarray(at + 7);
  }
  return last;
}

/**
 * Guesses why RabbitMQ closed the socket without an error, which it does if the login is too long or `frameMax` too
 * small. A node that is shutting down does the same, so both failures are retried.
 */
function hangUpReason(method: Buffer | undefined, bytesSent: number, frameMax: number): string | undefined {
  const step = method?.readUInt32BE(0);
  if (step === CONNECTION_START && bytesSent > 4096) {
    return `the password or token is probably too long: the login took ${bytesSent} bytes, and RabbitMQ accepts 4096, or 8192 in newer releases; shorten it, or raise the broker's initial_frame_max`;
  }
  if (step !== CONNECTION_TUNE || !(frameMax > 0 && frameMax < 8192)) return undefined;
  return `the URL's frameMax (${frameMax}) is probably too small: RabbitMQ needs 4096, or 8192 in newer releases; raise or remove it`;
}

/** Describes a `connection.close` that a retry may fix. The broker's text names the user, so it is not quoted. */
function temporaryReason(method: Buffer | undefined): string | undefined {
  if (method?.readUInt32BE(0) !== CONNECTION_CLOSE) return undefined;
  const text = method.toString('utf8', 7, 7 + method.readUInt8(6));
  const limit = /connection limit \((\d+)\) is reached$/.exec(text)?.[1];
  if (limit) return `the broker's connection limit (${limit}) is reached`;
  if (method.readUInt16BE(4) !== INTERNAL_ERROR) return undefined;
  return text.endsWith('is down') ? 'the vhost is down' : 'the broker had an internal error';
}

function asRefusal(error: unknown, byCertificate: boolean): BrokerError | undefined {
  const message = messageOf(error);
  const code = String((error as NodeJS.ErrnoException).code);
  let reason: string | undefined;
  if (/ACCESS.REFUSED/.test(message)) reason = byCertificate ? CERTIFICATE_REFUSED : LOGIN_REFUSED;
  else if (message.startsWith('SASL mechanism')) reason = byCertificate ? NO_CERTIFICATE_LOGIN : NO_PASSWORD_LOGIN;
  else if (message.includes('Expected ConnectionOpenOk')) {
    reason = 'the vhost was refused; check that it exists and that the user has permissions on it';
  } else if (/CERT|UNABLE_TO_VERIFY|^ERR_(TLS|SSL)_/.test(code)) reason = `TLS failed (${code}); check the tls option`;
  return reason ? new BrokerError(ACCESS_REFUSED, reason) : undefined;
}
