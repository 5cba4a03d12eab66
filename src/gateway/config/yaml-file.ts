import { readFileSync } from 'node:fs';
import { type Document, isAlias, isMap, isNode, isScalar, isSeq, LineCounter, parseDocument, visit } from 'yaml';
import { messageOf } from '../../base/log.js';
import { toUtf8, withoutBom } from '../../wire/encodings.js';

export type KeyPath = readonly PropertyKey[];

interface Note {
  line: number;
  text: string;
}

/** The message lists the mistakes in a config file, one on each line. */
export class ConfigError extends Error {
  override readonly name = 'ConfigError';
}

/** A YAML or JSON file that can report a mistake with the line number of its key. */
export class YamlFile {
  readonly #lines = new LineCounter();
  readonly #document: Document;
  readonly #mistakes: Note[] = [];

  /** Throws a ConfigError unless the file is well-formed. */
  constructor(readonly name: string) {
    const source = readText(name).replace(/\r\n?/g, '\n');
    this.#document = parseDocument(source, { lineCounter: this.#lines, prettyErrors: false, merge: true });
    // Only the first error is reported, because later errors are usually caused by it.
    const [problem] = [...this.#document.errors, ...this.#document.warnings];
    if (problem) {
      // The parser's message is cut at its colon, because the rest quotes the file and may reveal a secret.
      const message = problem.code === 'MULTIPLE_DOCS' ? 'expected one document' : problem.message.replace(/: .*/s, '');
      this.#add(problem.pos[0], `not valid YAML or JSON: ${message}`);
    }
    // Text pasted from a web page can have no-break spaces or curly quotes, which YAML reads as part of a key or value.
    const pasted = /^ *(?:- )?[\w"]*:?\u00a0|^[ \w-]*: +[\u201c\u2018]/m.exec(source);
    if (pasted) this.#add(pasted.index, 'a no-break space or a curly quote; expected a plain one');
    this.check();
  }

  /** Expands `${NAME}` and `${NAME:-default}` in parsed values, so a variable's text is never parsed as YAML. */
  substitute(env: NodeJS.ProcessEnv): this {
    visit(this.#document, {
      Scalar: (role, node, ancestors) => {
        if (role === 'key' || typeof node.value !== 'string') return;
        const key = ancestors.findLast((ancestor) => 'key' in ancestor) as { key: unknown } | undefined;
        node.value = node.value.replace(/\$(\$?)\{(\w+)(?::-([^}]*))?\}/g, (whole, escaped, name, otherwise) => {
          if (escaped) return whole.slice(1);
          const found = (Object.hasOwn(env, name) && env[name]) || otherwise;
          const advice = `set it, or write \${${name}:-default}`;
          if (found === undefined)
            this.#add(node.range?.[0], `${key?.key}: environment variable ${name} is not set; ${advice}`);
          return found ?? '';
        });
      },
    });
    this.check();
    return this;
  }

  get value(): unknown {
    try {
      return this.#document.toJS();
    } catch {
      throw new ConfigError(
        `${this.name}: an alias (*name) has no anchor or repeats too much; quote a value that starts with *`,
      );
    }
  }

  /** Notes a mistake at a key, or at the nearest parent that exists. */
  report(path: KeyPath, message: string): void {
    this.#mistakes.push(this.#noteAt(path, message));
  }

  /** Formats a message about a key with the file's name and line, as `report` does, but records no mistake. */
  describe(path: KeyPath, message: string): string {
    return this.#noteAt(path, message).text;
  }

  #noteAt(path: KeyPath, message: string): Note {
    let node: unknown = this.#document.contents;
    let offset = 0;
    for (const step of path) {
      if (isAlias(node)) node = node.resolve(this.#document);
      const pair = isMap(node) ? node.items.find(({ key }) => isScalar(key) && String(key.value) === step) : undefined;
      node = pair ? pair.value : isSeq(node) ? node.items[step as number] : undefined;
      const marker = pair ? pair.key : node;
      if (isNode(marker)) offset = marker.range?.[0] ?? offset;
    }
    const key = path.map((step) => (typeof step === 'number' ? `[${step}]` : `.${String(step)}`)).join('');
    return this.#note(offset, key ? `${JSON.stringify(key.slice(1)).slice(1, -1)}: ${message}` : message);
  }

  /** Throws a ConfigError that lists the mistakes recorded so far, if there are any. */
  check(): void {
    if (this.#mistakes.length === 0) return;
    const sorted = this.#mistakes.toSorted((a, b) => a.line - b.line);
    throw new ConfigError(sorted.map(({ text }) => text).join('\n'));
  }

  #add(offset: number | undefined, text: string): void {
    this.#mistakes.push(this.#note(offset, text));
  }

  #note(offset: number | undefined, text: string): Note {
    const line = Math.max(1, this.#lines.linePos(offset ?? 0).line);
    return { line, text: `${this.name}:${line}: ${text}` };
  }
}

export function readText(name: string): string {
  let bytes: Buffer;
  try {
    bytes = readFileSync(name);
  } catch (error) {
    throw new ConfigError(`${name}: cannot read the file: ${messageOf(error).replace(/, \w+ '.*/s, '')}`);
  }
  try {
    // As in the YAML spec, a zero in the first two bytes indicates UTF-16 without a byte-order mark.
    const charset = bytes[0] === 0 ? ';charset=utf-16be' : bytes[1] === 0 ? ';charset=utf-16le' : '';
    return withoutBom(toUtf8(bytes, charset)).toString();
  } catch {
    const line = bytes.toString().split('\ufffd', 1)[0]?.split('\n').length;
    throw new ConfigError(`${name}:${line}: the text is neither UTF-8 nor UTF-16; save the file as UTF-8`);
  }
}
