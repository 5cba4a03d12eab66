import { setTimeout as sleep } from 'node:timers/promises';

const TEXT = 'x'.repeat(170);

/** 200 bytes as JSON, and different for each `n`. */
export const echoBody = (n) => ({ id: 1_000_000_000_000 + n, text: TEXT });

export function checkEcho(sent, received) {
  if (received.id !== sent.id || received.text !== sent.text) throw new Error(`Call ${sent.id} got another's reply`);
}

/** The handler. With `work`, it first waits that many milliseconds. */
export const echo = (work) => (work ? (body) => sleep(work, body) : (body) => body);
