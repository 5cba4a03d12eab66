import { isIPv4, isIPv6 } from 'node:net';

/**
 * Normalises an IP address, or returns `undefined` if the text is not an address. Some proxies add a port, and a
 * listener on `::` reports an IPv4 client as `::ffff:1.2.3.4`.
 */
export function plainAddress(text = ''): string | undefined {
  if (isIPv4(text)) return text;
  const [, bracketed, withPort] = /^\[(.+)\](?::\d+)?$|^([\d.]+):\d+$/.exec(text) ?? [];
  const address = (bracketed ?? withPort ?? text).replace(/%.*/, '');
  if (isIPv4(address)) return address;
  if (!isIPv6(address) || !URL.canParse(`http://[${address}]`)) return undefined;
  const short = new URL(`http://[${address}]`).hostname.slice(1, -1);
  const mapped = /^::ffff:(\w+):(\w+)$/.exec(short);
  if (!mapped) return short;
  const groups = mapped.slice(1).map((group) => Number.parseInt(group, 16));
  return groups.flatMap((group) => [group >> 8, group & 255]).join('.');
}

/** The network that counts as one client: an IPv4 address, or an IPv6 /64, since a client can use all of its /64. */
export function networkOf(address: string): string {
  if (!address.includes(':')) return address;
  const [head = [], tail = []] = address.split('::').map((part) => part.split(':').filter(Boolean));
  const groups = [...head, ...Array(8 - head.length - tail.length).fill('0'), ...tail];
  return `${groups.slice(0, 4).join(':')}::/64`;
}
