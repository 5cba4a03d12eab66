import { readFile } from 'node:fs/promises';
import { unescape as unescapeUtf8 } from 'node:querystring';
import { setTimeout as sleep } from 'node:timers/promises';
import { type Credentials, CredentialsError, tokenExpiry } from '../transport/login/credentials.js';
import { parseUrls } from '../transport/settings.js';

/** Credentials are refreshed halfway through this lifetime, so the file is read every five seconds. */
const TRUSTED_FOR = 10_000;
const SETTLE_DELAY = 25;
const MAX_READS = 10;

/** A `credentials` function that takes the user from the URL, and the password or token from a file that may change. */
export function credentialsFromFile(path: string, url?: string | readonly string[]): () => Promise<Credentials> {
  const users = new Set(parseUrls(url).map(({ username }) => unescapeUtf8(username)));
  users.delete('');
  if (users.size > 1) throw new TypeError('A password file holds one password, so the URLs must name the same user');
  const [username = ''] = users;
  let password: string | undefined;
  return async () => {
    password = await readSettled(path, password);
    return { username, password, expiresAt: Math.min(tokenExpiry(password), Date.now() + TRUSTED_FOR) };
  };
}

/** A file being replaced can be missing, empty or half written, so a new password must be the same in two reads. */
async function readSettled(path: string, known: string | undefined): Promise<string> {
  let previous = known;
  let problem = '';
  for (let reads = 0; reads < MAX_READS; reads++) {
    if (reads > 0) await sleep(SETTLE_DELAY);
    try {
      const password = decode(await readFile(path));
      if (!password.trim()) problem = 'is empty';
      else if (password.includes('\0')) problem = 'is not text';
      else if (password === previous) return password;
      else problem = 'keeps changing';
      previous = password;
    } catch (error) {
      problem = `cannot be read (${(error as NodeJS.ErrnoException).code})`;
    }
  }
  throw new CredentialsError(`the password file ${JSON.stringify(path)} ${problem}`);
}

/** Windows PowerShell writes UTF-16. The decoder drops a byte order mark. */
function decode(bytes: Buffer): string {
  const encoding = bytes[0] === 0xff && bytes[1] === 0xfe ? 'utf-16le' : 'utf-8';
  return new TextDecoder(encoding).decode(bytes).replace(/[\r\n]+$/, '');
}
