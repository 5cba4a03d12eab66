export const ASYNC = { prefer: 'respond-async' };
export const WAIT = { prefer: 'wait=20' };
export const keyed = (key = 'k1', more = {}) => ({ 'idempotency-key': key, ...more });

export async function snapshot(response) {
  const { date: _date, ...headers } = Object.fromEntries(response.headers);
  return { status: response.status, headers, body: await response.text() };
}
