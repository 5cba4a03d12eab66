import { messageOf } from '../base/log.js';
import { type Bridge, createBridge } from '../create.js';
import { UsageError } from './command.js';

/** A bridge for one command. It uses direct reply-to, so it leaves no queue behind. */
export function connect(url: string | undefined): Bridge {
  try {
    return createBridge({ url, replies: 'direct', logger: false });
  } catch (error) {
    throw new UsageError(messageOf(error).replace('option "url"', '--url'));
  }
}
