import { type ConnectionOptions, parseUrls, withoutCredentials } from '../settings.js';

/** A URL that asks for AMQPLAIN logs in with PLAIN, which carries the same user name and password. */
const MECHANISMS = ['external', 'plain', 'amqplain'];

/** A URL may name several mechanisms, in order of preference. */
function mechanismOf(url: URL): string | undefined {
  const names = url.searchParams.getAll('auth_mechanism').map((name) => name.toLowerCase());
  return names.length > 0 ? names.find((name) => MECHANISMS.includes(name)) : 'plain';
}

export const usesCertificate = (url: URL): boolean => url.protocol !== 'memory:' && mechanismOf(url) === 'external';

export function unknownMechanismWarning(urls: URL[]): string | undefined {
  const url = urls.find((each) => !mechanismOf(each));
  return url && `The auth_mechanism of ${withoutCredentials(url)} is not external or plain, so a password is used`;
}

/** Throws a TypeError if a URL asks for a certificate login that cannot work with these options. */
export function checkCertificateLogin(options: Pick<ConnectionOptions, 'url' | 'tls' | 'credentials'>): void {
  const { tls, credentials } = options;
  for (const url of parseUrls(options.url).filter(usesCertificate)) {
    const start = `auth_mechanism=external logs in to ${withoutCredentials(url)} with a client certificate`;
    if (url.protocol !== 'amqps:') throw new TypeError(`${start}, so the URL must begin with amqps://`);
    if (!((tls?.cert && tls.key) || tls?.pfx || tls?.secureContext)) {
      throw new TypeError(`${start}, so option "tls" needs a cert and a key`);
    }
    if (credentials) throw new TypeError(`${start}, so it cannot be combined with "credentials" or a password file`);
  }
}
