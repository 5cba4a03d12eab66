import type { ParseArgsConfig } from 'node:util';

export interface Command {
  help: string;
  options: NonNullable<ParseArgsConfig['options']>;
  maxPositionals: number;
  /** Resolves when the command has done its work, and throws if it could not. */
  run(flags: Flags, positionals: string[]): Promise<void>;
}

export interface Flags {
  config?: string;
  listen?: string;
  url?: string;
  timeout?: string;
  exchange?: string;
  pattern?: string;
  header?: string[];
  'content-type'?: string;
  replay?: boolean;
  drop?: boolean;
  id?: string[];
  reason?: string[];
  json?: boolean;
  asyncapi?: boolean;
}

/** Thrown for a mistake in the command line. The process exits with code 2. */
export class UsageError extends Error {}
