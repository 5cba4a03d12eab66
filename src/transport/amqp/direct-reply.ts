import { DIRECT_REPLY_TO } from '../transport.js';

const PREFIX = `${DIRECT_REPLY_TO}.`;
const ERLANG_TERM = 131;
/** For each Erlang term tag that marks a process id, the number of bytes that follow the node name. */
const PID_TAIL = new Map([
  [88, 12],
  [103, 9],
]);
/** For each Erlang term tag that marks an atom, here the node name, the number of bytes in its length prefix. */
const ATOM_HEAD = new Map([
  [100, 2],
  [115, 1],
  [118, 2],
  [119, 1],
]);

/**
 * A direct reply-to address holds an Erlang process id in base64, a dot and a key. If a reply goes to an address whose
 * id RabbitMQ 3.10 cannot decode, the broker closes the whole connection, and would redeliver the request for ever.
 */
export function isMalformedDirectAddress(replyTo: string | undefined): boolean {
  if (!replyTo?.startsWith(PREFIX)) return false;
  const [pid = '', ...rest] = replyTo.slice(PREFIX.length).split('.').filter(Boolean);
  if (rest.length !== 1) return false;
  const term = Buffer.from(pid, 'base64');
  const tail = PID_TAIL.get(term[1] ?? 0);
  const head = ATOM_HEAD.get(term[2] ?? 0);
  if (term[0] !== ERLANG_TERM || !tail || !head || term.length < 3 + head + tail) return true;
  return term.length !== 3 + head + term.readUIntBE(3, head) + tail || term.toString('base64') !== pid;
}
