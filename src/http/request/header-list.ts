/** `name=value`, with the name in lower case and the value without its quotes. */
export type Pair = [name: string, value: string];

/**
 * Splits a header such as `a=1; b="x,y", c` at its commas into elements, each a list of pairs, in one pass. Never
 * throws: a quote that is not closed runs to the end of the header.
 */
export function parseHeaderList(header: string): [Pair, ...Pair[]][] {
  const elements: [Pair, ...Pair[]][] = [];
  let pairs: Pair[] = [];
  let name: string | undefined;
  let text = '';
  let quoted = false;
  for (let at = 0; at <= header.length; at++) {
    const char = header[at];
    if (char === undefined || (!quoted && (char === ',' || char === ';'))) {
      pairs.push([(name ?? text).trim().toLowerCase(), name === undefined ? '' : text.trim()]);
      name = undefined;
      text = '';
      if (char === ';') continue;
      elements.push(pairs as [Pair, ...Pair[]]);
      pairs = [];
    } else if (char === '"') quoted = !quoted;
    else if (quoted && char === '\\' && at + 1 < header.length) text += header[++at];
    else if (!quoted && char === '=' && name === undefined) {
      name = text;
      text = '';
    } else text += char;
  }
  return elements;
}
