/** Control characters, line separators, and the marks that change the direction of the text around them. */
const UNPRINTABLE = /[\p{Cc}\p{Zl}\p{Zp}\p{Bidi_Control}]/gu;

const hex = (character: string, digits: number): string => character.charCodeAt(0).toString(16).padStart(digits, '0');

/** Escapes control characters, so that text from a message or a worker cannot send commands to the terminal. */
export const printable = (text: string): string =>
  text.replace(UNPRINTABLE, (character) =>
    character > '\xff' ? `\\u${hex(character, 4)}` : `\\x${hex(character, 2)}`,
  );

/** `JSON.stringify` escapes only the control characters below the space. This escapes the rest too. */
export const printableJson = (value: unknown, indent?: number): string =>
  JSON.stringify(value, null, indent).replace(UNPRINTABLE, (character) =>
    character === '\n' ? character : `\\u${hex(character, 4)}`,
  );

/** A longer cell is printed whole, but does not widen the other rows. */
const MAX_WIDTH = 60;

/** The first row has the headings. */
export function formatTable(cells: (string | number)[][]): string {
  const rows = cells.map((row) => row.map((cell) => printable(String(cell))));
  const widthOf = (column: number): number => rows.reduce((most, row) => Math.max(most, row[column]?.length ?? 0), 0);
  const widths = (rows[0] ?? []).map((_, column) => Math.min(widthOf(column), MAX_WIDTH));
  const toLine = (row: string[]): string => row.map((cell, column) => cell.padEnd(widths[column] ?? 0)).join('  ');
  return rows.map((row) => toLine(row).trimEnd()).join('\n');
}
