import { isRecord, rule } from './options.js';

/** The part of pino's interface that we use. `console` fits too. */
export interface Logger {
  warn(fields: object, message: string): void;
  error(fields: object, message: string): void;
}

export const loggerRule = rule(
  'an object with warn and error methods, or false',
  (value) =>
    value === false || (isRecord(value) && typeof value.warn === 'function' && typeof value.error === 'function'),
);

const withRequestId = (fields: object, message: string): string =>
  'requestId' in fields ? `${message} (requestId ${JSON.stringify(fields.requestId)})` : message;

export const stderrLogger: Logger = {
  warn: (fields, message) => console.error('stashbridge: %s', withRequestId(fields, message)),
  error: (fields, message) =>
    console.error('stashbridge: %s', withRequestId(fields, message), ...('err' in fields ? [fields.err] : [])),
};

/** Returns the logger for a `logger` option, wrapped so that an error thrown by the user's logger is swallowed. */
export function toLogger(option: Logger | false | undefined): Logger {
  const logger = option ?? stderrLogger;
  const level = (name: keyof Logger) => (fields: object, message: string) => {
    try {
      if (logger) logger[name](fields, message);
    } catch {
      // There is nowhere left to report a broken logger.
    }
  };
  return { warn: level('warn'), error: level('error') };
}

/** The text of anything that was thrown. */
export function messageOf(thrown: unknown): string {
  // When every address of a host refuses the connection, Node throws an AggregateError with an empty message.
  if (thrown instanceof AggregateError && !thrown.message) return thrown.errors.map(messageOf).join('; ');
  if (thrown instanceof Error) return thrown.message;
  return typeof thrown === 'string' ? thrown : 'a value that is not an Error was thrown';
}

/** Runs a user's callback so that neither a throw nor a rejection reaches the caller or the process. */
export function shield(logger: Logger, what: string, run: () => unknown): void {
  try {
    const result = run();
    if (result instanceof Promise) result.catch((err: unknown) => logger.error({ err }, `${what} threw`));
  } catch (err) {
    logger.error({ err }, `${what} threw`);
  }
}
