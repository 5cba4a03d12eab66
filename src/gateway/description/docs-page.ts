import { createHash } from 'node:crypto';
import { readFile } from 'node:fs/promises';
import { createRequire } from 'node:module';
import { HttpResponse } from '../../http/response/response.js';
import type { Step } from '../server/steps.js';

/** The script derives the gateway's URL from the page's, so trying a route works behind a proxy with a path prefix. */
const SCRIPT = `
const viewer = document.querySelector('rapi-doc');
viewer.setAttribute('server-url', location.origin + location.pathname.replace(/\\/docs\\/?$/i, ''));
try {
  const [response] = await Promise.all([fetch('?part=document'), import(location.pathname + '?part=viewer')]);
  if (!response.ok) throw new Error('the gateway answered ' + response.status);
  const description = await response.json();
  document.title = description.info.title;
  viewer.setAttribute('allow-authentication', Boolean(description.components.securitySchemes));
  await viewer.loadSpec(description);
} catch (error) {
  document.body.textContent = 'This page could not be loaded: ' + error.message;
}
`;

/** The page is static: it contains no text from the config or from a worker. */
const PAGE = `<!doctype html>
<html lang="en">
<meta charset="utf-8">
<meta name="viewport" content="width=device-width, initial-scale=1">
<title>API</title>
<link rel="icon" href="data:,">
<rapi-doc render-style="read" color-scheme="system" show-header="false" sort-endpoints-by="none"
  use-path-in-nav-bar="true" show-method-in-nav-bar="as-colored-text" allow-server-selection="false"
  allow-spec-url-load="false" allow-spec-file-load="false" schema-description-expanded="true" mcp="none"></rapi-doc>
<noscript>This page needs JavaScript. The same description is in openapi.json.</noscript>
<script type="module">${SCRIPT}</script>
</html>
`;

const sha256 = (content: string | Buffer): string => createHash('sha256').update(content).digest('base64');

const POLICY = [
  "default-src 'none'",
  `script-src 'self' 'sha256-${sha256(SCRIPT)}'`,
  "style-src 'unsafe-inline'",
  "connect-src 'self'",
  'img-src data: blob:',
  'media-src blob:',
  "base-uri 'none'",
  "form-action 'none'",
  "frame-ancestors 'none'",
].join('; ');

let viewer: Promise<{ code: Buffer; etag: string }> | undefined;

async function readViewer(): Promise<{ code: Buffer; etag: string }> {
  try {
    const code = await readFile(createRequire(import.meta.url).resolve('rapidoc'));
    return { code, etag: `"${sha256(code)}"` };
  } catch (error) {
    viewer = undefined;
    throw error;
  }
}

function respond(type: string, body: string | Buffer | undefined): HttpResponse {
  const response = new HttpResponse()
    .setHeader('content-type', `${type}; charset=utf-8`)
    .setHeader('x-content-type-options', 'nosniff')
    .setHeader('cache-control', 'no-cache');
  response.body = body;
  return response;
}

const serveViewer: Step = async ({ req }) => {
  viewer ??= readViewer();
  const { code, etag } = await viewer;
  const unchanged = req.headers['if-none-match']?.includes(etag);
  const response = respond('text/javascript', unchanged ? undefined : code).setHeader('etag', etag);
  if (unchanged) response.status = 304;
  return response;
};

/** The page, viewer script and document share one path (`?part=`), so they cannot clash with a configured route. */
export function serveDocs(serveDocument: Step): Step {
  return (request) => {
    const { part } = request.query as { part?: unknown };
    if (part === 'viewer') return serveViewer(request);
    if (part === 'document') return serveDocument(request);
    return respond('text/html', PAGE).setHeader('content-security-policy', POLICY);
  };
}
