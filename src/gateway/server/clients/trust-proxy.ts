import proxyAddr from 'proxy-addr';
import type { Step } from '../steps.js';
import { plainAddress } from './address.js';

/** The step that takes the client's address from `X-Forwarded-For`, as far back as trusted proxies wrote it. */
export function trustProxy(proxies: number | string[]): Step {
  const isTrusted =
    typeof proxies === 'number' ? (_address: string, hop: number) => hop < proxies : proxyAddr.compile(proxies);
  const trust = (text: string, hop: number): boolean => {
    const address = plainAddress(text);
    return address !== undefined && isTrusted(address, hop);
  };
  return (request) => {
    request.viaTrustedProxy = trust(request.ip ?? '', 0);
    if (request.headers['x-forwarded-for'] === undefined) return undefined;
    // Hops are listed nearest first. If the farthest is not an address, the proxy that reported it is used instead.
    const hops = proxyAddr.all(request.req, trust);
    request.ip = plainAddress(hops.at(-1)) ?? plainAddress(hops.at(-2)) ?? request.ip;
    return undefined;
  };
}
