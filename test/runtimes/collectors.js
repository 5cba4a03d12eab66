// A mock of each vendor's collector, on loopback. Each resolves to the `address` of the mock, the `env` that sends an
// agent there and nowhere else, and the `spans` received so far, as `{ name, trace, id, parent }`.
import { once } from 'node:events';
import { mkdtempSync, readFileSync, rmSync } from 'node:fs';
import http from 'node:http';
import https from 'node:https';
import { tmpdir } from 'node:os';
import { join } from 'node:path';
import { buffer } from 'node:stream/consumers';
import { unzipSync } from 'node:zlib';
import { decode } from '@msgpack/msgpack';
import { expect, onTestFinished } from 'vitest';
import { run } from '../support/processes.js';

const off = (prefix, names) => Object.fromEntries(names.map((name) => [prefix + name, 'false']));

async function listen(server, answer) {
  server.on('request', async (request, response) => {
    const body = await buffer(request).catch(() => undefined);
    // The end of a test can kill an agent in the middle of a request.
    if (!body) return;
    const isZipped = /gzip|deflate/.test(request.headers['content-encoding']);
    response.end(JSON.stringify(answer(new URL(request.url, 'http://mock'), isZipped ? unzipSync(body) : body) ?? {}));
  });
  await once(server.listen(0, '127.0.0.1'), 'listening');
  onTestFinished(() => void server.close().closeAllConnections());
  const { port } = server.address();
  return { port, address: `127.0.0.1:${port}` };
}

export async function datadog() {
  const spans = [];
  const { port, address } = await listen(http.createServer(), ({ pathname }, body) => {
    if (pathname !== '/v0.4/traces') return;
    for (const { resource, trace_id, span_id, parent_id } of decode(body, { useBigInt64: true }).flat())
      spans.push({ name: resource, trace: `${trace_id}`, id: `${span_id}`, parent: `${parent_id}` });
  });
  const env = {
    DD_TRACE_AGENT_URL: `http://${address}`,
    DD_AGENT_HOST: '127.0.0.1',
    DD_TRACE_AGENT_PORT: port,
    DD_DOGSTATSD_HOST: '127.0.0.1',
    DD_DOGSTATSD_PORT: port,
    DD_TRACE_FLUSH_INTERVAL: 100,
    ...off('DD_', [
      'AGENTLESS_ENABLED',
      'APPSEC_ENABLED',
      'CRASHTRACKING_ENABLED',
      'DYNAMIC_INSTRUMENTATION_ENABLED',
      'FEATURE_FLAGS_ENABLED',
      'INSTRUMENTATION_TELEMETRY_ENABLED',
      'PROFILING_ENABLED',
      'REMOTE_CONFIGURATION_ENABLED',
      'RUNTIME_METRICS_ENABLED',
      'TRACE_STARTUP_LOGS',
    ]),
  };
  return { address, env, spans };
}

export async function newRelic() {
  // The agent speaks only HTTPS.
  const folder = mkdtempSync(join(tmpdir(), 'stashbridge-tls-'));
  onTestFinished(() => rmSync(folder, { recursive: true }));
  const args =
    'req -x509 -newkey rsa:2048 -nodes -keyout key -out cert -subj /CN=test -addext subjectAltName=IP:127.0.0.1';
  expect(await run('openssl', args.split(' '), { cwd: folder })).toMatchObject({ code: 0 });
  const [key, cert] = ['key', 'cert'].map((name) => readFileSync(join(folder, name)));

  const spans = [];
  const harvested = new Set();
  let runs = 0;
  const methods = {
    preconnect: () => ({ redirect_host: address }),
    connect: () => ({
      agent_run_id: `${++runs}`,
      account_id: '1',
      trusted_account_key: '1',
      primary_application_id: '1',
      span_event_harvest_config: { report_period_ms: 100, harvest_limit: 1000 },
    }),
    metric_data: ([runId]) => void harvested.add(runId),
    span_event_data([, , events]) {
      for (const [{ name, traceId, guid, parentId }] of events)
        spans.push({ name, trace: traceId, id: guid, parent: parentId });
    },
  };
  const { port, address } = await listen(https.createServer({ key, cert }), ({ searchParams }, body) => ({
    return_value: methods[searchParams.get('method')]?.(JSON.parse(body)) ?? null,
  }));
  const env = {
    NODE_EXTRA_CA_CERTS: join(folder, 'cert'),
    NEW_RELIC_HOST: '127.0.0.1',
    NEW_RELIC_PORT: port,
    NEW_RELIC_APP_NAME: 'test',
    NEW_RELIC_LICENSE_KEY: '0'.repeat(40),
    ...off('NEW_RELIC_UTILIZATION_DETECT_', ['AWS', 'AZURE', 'AZUREFUNCTION', 'DOCKER', 'GCP', 'KUBERNETES', 'PCF']),
    ...off('NEW_RELIC_', [
      'AGENT_CONTROL_ENABLED',
      'APPLICATION_LOGGING_ENABLED',
      'LOG_ENABLED',
      'OPENTELEMETRY_LOGS_ENABLED',
      'OPENTELEMETRY_METRICS_ENABLED',
      'SECURITY_AGENT_ENABLED',
    ]),
  };
  // An agent links no traces until it has connected. Its first metrics show that it has.
  return { address, env, spans, ready: () => expect.poll(() => harvested.size).toBe(2) };
}

/** Also has the `errors` received so far, as `{ message, user, trace }`. */
export async function sentry() {
  const spans = [];
  const errors = [];
  const { address } = await listen(http.createServer(), (_url, body) => {
    for (const line of body.toString().split('\n').filter(Boolean)) {
      const { items = [], exception, user, contexts } = JSON.parse(line);
      for (const { name, trace_id, span_id, parent_span_id } of items)
        if (name) spans.push({ name, trace: trace_id, id: span_id, parent: parent_span_id });
      if (exception)
        errors.push({ message: exception.values[0].value, user: user?.id, trace: contexts.trace.trace_id });
    }
  });
  return { address, env: { SENTRY_DSN: `http://key@${address}/1`, SENTRY_SPOTLIGHT: 'false' }, spans, errors };
}
