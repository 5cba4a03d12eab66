import { buffer } from 'node:stream/consumers';
import { Bridge } from '../bridge/bridge.js';
import { OneReply, type ReplyDecoder } from '../bridge/replies/one-reply.js';
import { readDuration } from '../gateway/config/values.js';
import { BYTES_TYPE, Encoded, isJsonType, JSON_TYPE, mediaType, TEXT_TYPE } from '../wire/body.js';
import { toUtf8, withoutBom } from '../wire/encodings.js';
import { BridgeError, type Failure } from '../wire/errors.js';
import { parseJson } from '../wire/json.js';
import { toPlainContent } from '../wire/reply.js';
import { type Command, UsageError } from './command.js';
import { BROKER_OPTIONS, brokerOf, connect } from './connect.js';

/** Gives the reply's body undecoded, and adds a final newline to text or JSON that lacks one. */
const asOutput: ReplyDecoder<Buffer> = {
  reply(reply, limits) {
    const { body, contentType = BYTES_TYPE } = toPlainContent(reply, limits);
    const type = mediaType(contentType);
    const needsLineEnd = (isJsonType(type) || type.startsWith('text/')) && body.at(-1) !== 0x0a;
    return needsLineEnd ? Buffer.concat([body, Buffer.from('\n')]) : body;
  },
  fallback: (value) => value as Buffer,
};

export const call: Command = {
  help: `Usage: stashbridge call <target> [body] [options]

Makes one call and prints the reply. The body is JSON, text or bytes; without one, or
with -, it is read from standard input unless that is a terminal. A failed call prints
its code and reason to standard error and exits 1.

Options:
  -u, --url <url>              the broker (default: AMQP_URL, else amqp://localhost)
  -c, --config <file>          use a gateway config's url, tls and passwordFile
  -t, --timeout <duration>     such as 500ms or 10s (default: 5s)
  -e, --exchange <name>        send to this exchange, with <target> as the routing key
  -p, --pattern <pattern>      call a NestJS pattern (text or JSON) on the queue <target>
  -H, --header <name: value>   a header; may be repeated
      --content-type <type>    send the body as it is, with this type

Examples:
  stashbridge call users.get '{"id":7}'
  stashbridge call images.resize --content-type image/png < in.png > out.png`,
  options: {
    ...BROKER_OPTIONS,
    timeout: { type: 'string', short: 't' },
    exchange: { type: 'string', short: 'e' },
    pattern: { type: 'string', short: 'p' },
    header: { type: 'string', short: 'H', multiple: true },
    'content-type': { type: 'string' },
  },
  maxPositionals: 2,
  async run(flags, [name, argument]) {
    if (name === undefined) throw new UsageError('expected a target, such as users.get');
    const timeout = readDuration(flags.timeout ?? '5s');
    if (!timeout) throw new UsageError('expected --timeout to be a duration such as 500ms or 10s');
    const headers = Object.fromEntries((flags.header ?? []).map(readHeader));
    const broker = await brokerOf(flags);
    const piped = argument === '-' || (argument === undefined && !process.stdin.isTTY);
    const body = readBody(piped ? await buffer(process.stdin) : Buffer.from(argument ?? ''), flags['content-type']);
    const { exchange, pattern } = flags;
    if (exchange && pattern) throw new UsageError('expected --exchange or --pattern, not both');
    const target = exchange ? { exchange, routingKey: name } : { queue: name, pattern, dialect: pattern && 'nest' };

    const bridge = connect(broker);
    try {
      const oneReply = new OneReply(Bridge.coreOf('call', bridge), asOutput);
      process.stdout.write(await oneReply.send(target, body, { timeout, headers }));
    } catch (error) {
      throw error instanceof BridgeError
        ? new Error(`${error.code}: ${error.message} (delivered: ${error.delivered})`)
        : error;
    } finally {
      await bridge.close();
    }
  },
};

function readHeader(line: string): [string, string] {
  const [, name, value] = /^([^:]+):(.*)$/s.exec(line) ?? [];
  if (name === undefined || value === undefined) throw new UsageError('expected --header to be "name: value"');
  return [name.trim(), value.trim()];
}

function readBody(bytes: Buffer, contentType: string | undefined): Encoded {
  if (contentType || bytes.length === 0) return new Encoded(bytes, contentType);
  let text: Buffer;
  try {
    text = withoutBom(toUtf8(bytes));
  } catch (failure) {
    // A body that starts like JSON and has no control characters but white space is in a legacy code page, not binary.
    if (bytes.every((byte) => byte >= 0x20 || (byte >= 0x09 && byte <= 0x0d)) && /^\s*["{[]/.test(bytes.toString())) {
      const advice = "save it as UTF-8, or add --content-type 'application/json; charset=windows-1252'";
      throw new UsageError(`${(failure as Failure).message}: ${advice}`);
    }
    return new Encoded(bytes, BYTES_TYPE);
  }
  try {
    parseJson(text);
    return new Encoded(text, JSON_TYPE);
  } catch (failure) {
    // Invalid JSON that starts with { or [ is refused: most likely the shell removed its quotes.
    if (!/^\s*[{[]/.test(text.toString())) return new Encoded(text, TEXT_TYPE);
    throw new UsageError(`${(failure as Failure).message}; to send it as it is, add --content-type text/plain`);
  }
}
