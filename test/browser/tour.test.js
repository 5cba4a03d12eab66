import { describe, expect, test } from 'vitest';
import { hasChromium, useChromium } from '../support/browser.js';
import { launchNode } from '../support/fixtures.js';
import { CLI } from '../support/gateway.js';

describe.skipIf(!hasChromium)('the tour', () => {
  const open = useChromium();

  // With TOUR_SCREENSHOT=docs/tour.png, this test also takes the picture for the README.
  test('shows each request, its response and the counts, and asks no other origin', { timeout: 90_000 }, async () => {
    const demo = launchNode([CLI, 'demo'], { env: { PORT: '0', AMQP_URL: '' } });
    const [, url] = await demo.printed(/Listening on (\S+),/);
    const { page, requested, errors } = await open(url);

    async function click(name, request, response, counts) {
      const button = page.getByRole('button', { name, exact: true });
      const section = page.locator('section', { has: button });
      await button.click();
      await expect.poll(() => section.getAttribute('aria-busy')).toBe('false');
      expect(await section.locator('.request').innerText()).toMatch(request);
      expect(await section.locator('.response').innerText()).toMatch(response);
      const shown = (cells) => Object.fromEntries(cells.map((cell) => [cell.dataset.count, cell.textContent]));
      await expect.poll(() => section.locator('dd').evaluateAll(shown)).toMatchObject(counts);
    }

    await click('Ask for nobody', 'GET /users/nobody', /^404.*USER_NOT_FOUND/s, { 'worker errors': '1' });
    await click('Call', 'GET /users/7', /^200.*"name":"Ada"/s, { replies: '1' });
    await click('Call the slow worker', 'GET /slow', /^504.*TIMEOUT/s, { timeouts: '1' });
    await click('Trip it', 'GET /stock?database=down', /^500.*503.*CIRCUIT_OPEN/s, { refused: '1', breaker: 'open' });
    await click('Recover', 'GET /stock', /200 OK.*inStock/s, { replies: '1', breaker: 'closed' });
    await click('Count down', 'text/event-stream', /"left":3.*"left":2.*"left":1.*event: end/s, { completed: '1' });
    await click('Build a report', /respond-async.*GET \/results\//s, /^202.*200 OK.*"pages":42/s, {
      accepted: '1',
      completed: '1',
    });
    await click('Place an order', 'idempotency-key', '{"order":1}', { 'worker runs': '1', replayed: '0' });
    await click('Send it again', 'idempotency-key', /replayed: true\s+{"order":1}/, {
      'worker runs': '1',
      replayed: '1',
    });
    if (process.env.TOUR_SCREENSHOT) await page.screenshot({ path: process.env.TOUR_SCREENSHOT, fullPage: true });

    expect(requested.filter((each) => !each.startsWith(`${url}/`))).toEqual([]);
    // Chromium logs each response that has an error status, and the tour asks for several.
    expect(errors.filter((each) => !/status of (404|500|503|504)/.test(each))).toEqual([]);

    expect(await demo.stop('SIGINT')).toBe(0);
    await page.getByText('The demo is not answering').waitFor();
  });
});
