import { afterAll, beforeAll, onTestFinished } from 'vitest';
import { available, findProgram } from './processes.js';

const executablePath = ['chromium', 'chromium-browser', 'google-chrome'].map((name) => findProgram(name)).find(Boolean);

export const hasChromium = available(executablePath, 'Chromium', 'chromium');

/**
 * Runs one headless Chromium for the enclosing `describe`. The function that it returns opens a URL in a fresh profile
 * until the test ends, and resolves to the `page`, the URLs that it has `requested`, and its `errors`, which include
 * whatever a Content-Security-Policy has refused.
 */
export function useChromium() {
  let browser;
  beforeAll(async () => {
    const { chromium } = await import('playwright-core');
    // No name resolves, so neither a page nor the browser itself can reach another machine by one.
    const args = ['--host-resolver-rules=MAP * ~NOTFOUND, EXCLUDE 127.0.0.1', '--no-proxy-server'];
    browser = await chromium.launch({ executablePath, args });
  });
  afterAll(() => browser?.close());

  return async (url) => {
    const context = await browser.newContext({ viewport: { width: 1400, height: 1100 } });
    onTestFinished(() => context.close());
    context.setDefaultTimeout(15_000);
    const page = await context.newPage();
    const requested = [];
    const errors = [];
    context.on('request', (request) => requested.push(request.url()));
    page.on('pageerror', (error) => errors.push(error.message));
    page.on('console', (message) => message.type() === 'error' && errors.push(message.text()));
    await page.goto(url);
    return { page, requested, errors };
  };
}
