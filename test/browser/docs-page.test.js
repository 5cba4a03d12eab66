import { request } from 'node:http';
import { SignJWT } from 'jose';
import { defineContract } from 'stashbridge';
import { describe, expect, test } from 'vitest';
import { z } from 'zod';
import { hasChromium, useChromium } from '../support/browser.js';
import { serve, unique, workerOn } from '../support/fixtures.js';
import { describes, gatewayWith } from '../support/gateway.js';

const secret = 's'.repeat(32);

async function gatewayFor(schemas, config) {
  const url = `memory://${unique()}`;
  await workerOn(url)
    .handle(defineContract('orders', schemas), ({ item }, ctx) => ({ receipt: `${item} for ${ctx.http.subject}` }))
    .start();
  return gatewayWith({ url, ...config });
}

/** A proxy that serves `target` under `/api`, and nothing else. */
const behindPrefix = (target) =>
  serve((req, res) => {
    if (!req.url.startsWith('/api/')) return res.writeHead(404).end();
    const forward = (response) => response.pipe(res.writeHead(response.statusCode, response.headers));
    const options = { method: req.method, headers: req.headers };
    req.pipe(request(target + req.url.slice(4), options, forward).on('error', () => res.destroy()));
  });

describe.skipIf(!hasChromium)('/docs', () => {
  const open = useChromium();

  test.each(['/', '/api/', '/api/docs/'])(
    'from %s, tries a route with a token and asks no other origin',
    async (path) => {
      const gateway = await gatewayFor(
        {
          request: z.object({
            item: z
              .string()
              .describe('What to order.')
              .meta({ examples: ['tea'] }),
          }),
          reply: z.object({ receipt: z.string() }),
        },
        {
          info: { title: 'Tea shop', version: '2.1.0' },
          auth: { secret },
          routes: [{ method: 'POST', path: '/orders', target: 'orders', summary: 'Place an order' }],
        },
      );
      await describes(gateway.url, 'What to order');
      const origin = path === '/' ? gateway.url : await behindPrefix(gateway.url);
      const { page, requested, errors } = await open(origin + path);
      const token = await new SignJWT({ sub: 'ada' }).setProtectedHeader({ alg: 'HS256' }).sign(Buffer.from(secret));
      await page.locator('#auth input').fill(token);
      await page.locator('#auth').getByRole('button', { name: /^set/i }).click();
      await page.getByRole('button', { name: /^try/i }).click();
      await page.getByText('tea for ada').first().scrollIntoViewIfNeeded();
      if (process.env.DOCS_SCREENSHOT) await page.screenshot({ path: process.env.DOCS_SCREENSHOT });
      expect(await page.title()).toBe('Tea shop');
      expect([...new Set(requested.map((url) => new URL(url).origin))]).toEqual([origin]);
      expect(errors).toEqual([]);
    },
  );

  test('asks for no key on a gateway without auth', async () => {
    const routes = [{ method: 'POST', path: '/orders', target: 'orders', summary: 'Place an order' }];
    const { page } = await open(`${(await gatewayFor({ request: z.object({}) }, { routes })).url}/docs`);
    await page.getByRole('button', { name: /^try/i }).waitFor();
    expect(await page.getByText(/API key/i).count()).toBe(0);
  });

  test('shows HTML and Markdown from a worker or the config as text', async () => {
    const elsewhere = await serve((_req, res) => res.end());
    const markup = (name) =>
      `${name} ~|~ <i class="planted">i</i> <img src="${elsewhere}/a"> [link](${elsewhere}/b) ![image](${elsewhere}/c) ${elsewhere}/d **e** &lt;`;
    const meta = (name) => ({ title: markup(`${name} title`), description: markup(name) });
    const fields = z.object({
      item: z.string().meta(meta('field')),
      list: z.array(z.object({ n: z.int() }).meta(meta('entry'))).meta(meta('list')),
      either: z.union([z.object({ a: z.int() }).meta(meta('branch')), z.int()]),
      [markup('name')]: z.enum([markup('choice'), 'b']).default(markup('choice')),
      odd: z.string().meta({ pattern: markup('pattern'), format: markup('format'), examples: [markup('example')] }),
      data: z.any().meta({ default: { $ref: `${elsewhere}/f` }, externalDocs: { url: elsewhere } }),
    });
    const { url } = await gatewayFor(
      { request: fields.meta(meta('request')), reply: fields.meta(meta('reply')) },
      {
        info: { title: markup('</title>'), version: markup('version') },
        routes: [
          { method: 'POST', path: '/orders', target: 'orders', summary: markup('summary') },
          { method: 'GET', path: '/orders', target: 'orders', replySchema: { type: 'object', ...meta('config') } },
        ],
      },
    );
    await describes(url, 'field title');
    const { page, requested, errors } = await open(`${url}/docs`);
    const planted = page.locator(`.planted, img, [href^="${elsewhere}"], strong:text-is("e")`);
    const shown = (name) => page.getByText(markup(name)).first().waitFor({ state: 'attached' });
    for (const name of ['</title>', 'version', 'summary', 'field']) await shown(name);
    expect(await planted.count()).toBe(0);
    for (const tab of await page.getByText(/^\s*schema\s*$/i).all()) if (await tab.isVisible()) await tab.click();
    for (const name of ['request', 'reply', 'config', 'list', 'name']) await shown(name);
    expect(await planted.count()).toBe(0);
    await page.locator('api-request select').first().selectOption('application/x-www-form-urlencoded');
    await page.locator('api-request').first().locator('input').first().waitFor();
    expect(await planted.count()).toBe(0);
    expect(requested.filter((each) => !each.startsWith(`${url}/`))).toEqual([]);
    expect(errors).toEqual([]);
  });
});
