import { messageOf } from '../../base/log.js';

const MAX_REASON = 500;

/** Removes credentials from text and shortens it, so that it can be stored and logged as a parking reason. */
export const toReason = (text: string): string => withoutCredentials(text).slice(0, MAX_REASON);

export function reasonForCrashes(
  deaths: number,
  maxDeliveries: number,
  last?: { host?: string; error?: string },
): string {
  const reason = `a worker was lost ${deaths === 1 ? 'once' : `${deaths} times`} while it had this request (maxDeliveries is ${maxDeliveries})`;
  if (typeof last?.host !== 'string') return reason;
  const how =
    typeof last.error === 'string'
      ? `with ${last.error}`
      : 'without saying why, as on SIGKILL or running out of memory';
  return toReason(`${reason}; a process on ${last.host} ended ${how}`);
}

export function describeThrown(thrown: unknown): string | undefined {
  try {
    return thrown instanceof Error ? `${thrown.name}: ${messageOf(thrown)}` : messageOf(thrown);
  } catch {
    // An error whose properties cannot be read must not keep its message from being parked.
    return undefined;
  }
}

/** Removes each URL's user and password, and its query and fragment, which may hold a token. */
function withoutCredentials(text: string): string {
  return text.replace(/:\/\/\S+/g, (url) => {
    const rest = url.slice(Math.max(3, url.lastIndexOf('@') + 1));
    // If a ? or # comes before the last @, the text after that @ may be part of the query or fragment.
    if (/[?#]/.test(url.slice(0, url.length - rest.length))) return '://';
    return `://${rest.split(/[?#;]/, 1)[0]}`;
  });
}
