export const STYLE = `
:root {
  color-scheme: light dark;
  --page: #f4f5f7; --card: #fff; --code: #f6f7f9; --line: #dfe2e8; --text: #1b2230; --soft: #586174;
  --accent: #b8430b; --good: #13703a; --wait: #1d5bbf; --bad: #b4232c;
}
@media (prefers-color-scheme: dark) {
  :root {
    --page: #11151c; --card: #1a202b; --code: #12171f; --line: #2d3544; --text: #e7eaf0; --soft: #9ca6b8;
    --accent: #ff9a5c; --good: #62d28d; --wait: #82b4ff; --bad: #ff8a90;
  }
}
* { box-sizing: border-box; }
body { max-width: 1400px; margin: 0 auto; padding: 24px; background: var(--page); color: var(--text);
  font: 14px/1.45 system-ui, sans-serif; }
header { display: flex; flex-wrap: wrap; gap: 0 24px; align-items: baseline; justify-content: space-between; }
h1 { margin: 0; font-size: 28px; letter-spacing: -0.02em; }
h2 { display: flex; gap: 8px; align-items: center; margin: 0; font-size: 16px; }
h2 span { flex: none; width: 22px; border-radius: 50%; background: var(--text); color: var(--card);
  font-size: 12px; line-height: 22px; text-align: center; }
h3 { margin: 0 0 6px; color: var(--soft); font-size: 11px; letter-spacing: 0.06em; text-transform: uppercase; }
p { margin: 6px 0 10px; color: var(--soft); }
nav { display: flex; gap: 18px; }
a { color: var(--accent); }
section { display: grid; grid-template-columns: 310px minmax(0, 3fr) minmax(0, 5fr) 160px; gap: 18px;
  margin-top: 10px; padding: 14px 18px; border: 1px solid var(--line); border-radius: 10px; background: var(--card); }
section > div:has(pre) { display: flex; flex-direction: column; }
button { padding: 6px 14px; border: 1px solid var(--accent); border-radius: 6px; background: var(--accent);
  color: var(--card); font: inherit; font-weight: 600; cursor: pointer; }
button + button { background: none; color: var(--accent); }
[aria-busy="true"] button { opacity: 0.5; cursor: progress; }
pre { flex: 1; max-height: 200px; margin: 0; padding: 8px 10px; overflow: auto; border-radius: 6px;
  background: var(--code); font: 12px/1.5 ui-monospace, monospace; white-space: pre-wrap; overflow-wrap: anywhere; }
.request:empty::before { content: "Click a button to send one."; color: var(--soft); }
dl { display: grid; grid-template-columns: 1fr auto; gap: 3px 8px; margin: 0; }
dt, .note { color: var(--soft); }
dd { margin: 0; font-weight: 700; font-variant-numeric: tabular-nums; text-align: right; }
.good, [data-value="closed"] { color: var(--good); font-weight: 700; }
.wait, [data-value="half-open"] { color: var(--wait); font-weight: 700; }
.bad, [data-value="open"], #offline { color: var(--bad); font-weight: 700; }
@media (max-width: 1000px) { section { grid-template-columns: minmax(0, 1fr); gap: 12px; } }
`;
