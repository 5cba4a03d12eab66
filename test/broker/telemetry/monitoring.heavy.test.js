import { existsSync, readFileSync } from 'node:fs';
import { join } from 'node:path';
import { describe, expect, onTestFinished, test } from 'vitest';
import { parse, stringify } from 'yaml';
import { amqpUrl, launchNode } from '../../support/fixtures.js';
import { folderWith, postJson } from '../../support/gateway.js';
import { available, findProgram, freePort, launch, run } from '../../support/processes.js';

const read = (name) => readFileSync(name, 'utf8');
const { services } = parse(read('docker-compose.yml'), { merge: true });
const scrapeConfig = parse(read('grafana/prometheus.yml'));
const dashboard = JSON.parse(read('grafana/dashboards/stashbridge.json'));
const hasPrometheus = available(findProgram('prometheus') && findProgram('promtool'), 'Prometheus', 'prometheus');

test('every container has a health check, publishes on loopback only, and mounts files that exist', () => {
  for (const { healthcheck, ports = [], volumes = [] } of Object.values(services)) {
    expect(healthcheck.test[0]).toBe('CMD');
    for (const port of ports) expect(port).toMatch(/^127\.0\.0\.1:/);
    for (const volume of volumes) expect(existsSync(volume.split(':')[0])).toBe(true);
  }
  expect(read('Dockerfile')).toMatch(/^USER 1000:1000$/m);
  expect(scrapeConfig.scrape_configs.map((job) => job.static_configs[0].targets[0])).toEqual([
    services.gateway.environment.ADMIN.replace('0.0.0.0', 'gateway'),
    `worker:${services.worker.environment.PORT}`,
  ]);
});

describe.skipIf(!hasPrometheus)('with Prometheus', () => {
  test('promtool accepts the config, and every alert passes its unit test', async () => {
    expect(await run('promtool', ['check', 'config', 'grafana/prometheus.yml'])).toMatchObject({ code: 0 });
    expect(await run('promtool', ['test', 'rules', 'grafana/alerts.test.yml'])).toMatchObject({ code: 0 });
    for (const { alert, annotations } of parse(read('grafana/alerts.yml')).groups[0].rules) {
      expect(read('grafana/alerts.test.yml')).toContain(`alertname: ${alert}`);
      expect(annotations.action).toBeTypeOf('string');
    }
  });

  test.skipIf(!amqpUrl)(
    "the containers' commands serve traffic, and every dashboard query then has data",
    { timeout: 90_000 },
    async () => {
      const [gateway, admin, worker, prometheus] = [
        await freePort(),
        await freePort(),
        await freePort(),
        await freePort(),
      ].map((port) => `127.0.0.1:${port}`);
      const [, ...entrypoint] = JSON.parse(/^ENTRYPOINT (.*)/m.exec(read('Dockerfile'))[1]);
      const programs = [
        launchNode([...entrypoint, ...services.gateway.command], {
          env: { AMQP_URL: amqpUrl, LISTEN: gateway, ADMIN: admin },
        }),
        launchNode(services.worker.command, { env: { AMQP_URL: amqpUrl, PORT: worker.split(':')[1] } }),
      ];
      const config = structuredClone(scrapeConfig);
      config.global.scrape_interval = '250ms';
      for (const [index, target] of [admin, worker].entries())
        config.scrape_configs[index].static_configs[0].targets = [target];
      const folder = folderWith({ 'prometheus.yml': stringify(config), 'alerts.yml': read('grafana/alerts.yml') });
      const server = launch('prometheus', [
        `--config.file=${join(folder, 'prometheus.yml')}`,
        `--storage.tsdb.path=${join(folder, 'data')}`,
        `--web.listen-address=${prometheus}`,
      ]);
      onTestFinished(() => server.stop());
      for (const address of [admin, worker])
        await expect.poll(async () => (await fetch(`http://${address}/readyz`)).status).toBe(200);

      async function traffic() {
        const responses = await Promise.all([
          fetch(`http://${gateway}/users/7`),
          fetch(`http://${gateway}/users/8`),
          postJson(`http://${gateway}/users`, { name: 'Grace' }),
          postJson(`http://${gateway}/users`, {}),
          postJson(`http://${gateway}/reports`, {}, { prefer: 'respond-async' }),
        ]);
        return responses.map(({ status }) => status);
      }
      expect(await traffic()).toEqual([200, 404, 201, 400, 202]);

      const queries = [
        ...dashboard.panels.flatMap(({ targets = [] }) => targets.map(({ expr }) => expr)),
        ...dashboard.templating.list.flatMap(({ query }) => /^label_values\((.*), \w+\)$/.exec(query)?.[1] ?? []),
      ].map((query) => query.replaceAll('$__rate_interval', '1m').replace(/\$instance|\$target/g, '.*'));
      async function withoutData() {
        await traffic();
        const answers = await Promise.all(
          queries.map(async (query) =>
            (await fetch(`http://${prometheus}/api/v1/query?${new URLSearchParams({ query })}`)).json(),
          ),
        );
        return queries.filter(
          (_, index) => !answers[index].data?.result.some(({ value }) => Number.isFinite(Number(value[1]))),
        );
      }
      expect(queries.length).toBeGreaterThan(15);
      await expect.poll(withoutData, { timeout: 60_000, interval: 250 }).toEqual([]);

      for (const address of [admin, worker]) {
        const input = await (await fetch(`http://${address}/metrics`)).text();
        expect(await run('promtool', ['check', 'metrics'], { input })).toEqual({ code: 0, stdout: '', stderr: '' });
      }
      expect(await Promise.all(programs.map((program) => program.stop('SIGTERM')))).toEqual([0, 0]);
    },
  );
});
