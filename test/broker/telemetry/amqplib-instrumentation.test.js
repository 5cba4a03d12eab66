import { SpanStatusCode } from '@opentelemetry/api';
import { expect, test } from 'vitest';
import { amqpUrl, onRabbit, unique } from '../../support/fixtures.js';
import { run } from '../../support/processes.js';

onRabbit("with OpenTelemetry's instrumentation of amqplib", () => {
  test('small and large calls, long calls and messages each make one trace, without errors or leaks', async () => {
    const queue = unique();
    const program = ['--expose-gc', 'test/support/peers/instrumented.js', amqpUrl, queue];
    const { stdout, stderr } = await run(process.execPath, program);
    expect(stderr).toBe('');
    const { spans, kept } = JSON.parse(stdout);
    const idsOf = (name, field) => spans.flatMap((span) => (span.name === name ? span[field] : [])).sort();
    expect(idsOf(`send ${queue}`, 'id')).toHaveLength(6);
    expect(idsOf(`process ${queue}`, 'parent')).toEqual(idsOf(`send ${queue}`, 'id'));
    expect(spans.filter(({ status }) => status === SpanStatusCode.ERROR)).toEqual([]);
    // The application's own use of amqplib is still traced.
    const others = spans.map(({ name }) => name).filter((name) => !name.endsWith(` ${queue}`));
    expect(others).toEqual(['POST', 'POST', 'publish <default>']);
    expect(kept).toBe(0);
  });
});
