import { isRecord } from '../../base/options.js';
import { BridgeError, breaksSchema, Failure, type FieldIssue, type RemoteFailure } from '../../wire/errors.js';

export type Source = 'query' | 'body' | 'path';

export const takesBody = (method: string): boolean => method === 'POST' || method === 'PUT' || method === 'PATCH';

const isIssue = (value: unknown): value is FieldIssue =>
  isRecord(value) && typeof value.path === 'string' && typeof value.message === 'string';

/** Where a message's fields came from, so that an error can say which part of the request to correct. */
export class Sources {
  constructor(
    private readonly fromUrl: Map<string, Source>,
    /** The part of the request in which any field not in `fromUrl` was sent, or should have been sent. */
    private readonly home: Source,
  ) {}

  failure(issues: FieldIssue[]): Failure {
    const sources = issues.map(({ path }) => this.#of(path));
    const messages = [...new Set(sources)].map((source) => {
      const own = issues.filter((_issue, index) => sources[index] === source);
      return breaksSchema('INVALID_REQUEST', `the ${source}`, own).message;
    });
    return new Failure('INVALID_REQUEST', messages.join(', and '), { issues });
  }

  /** Contract errors always blame "the body", so this names the real source instead. Other errors are unchanged. */
  reword<Thrown>(error: Thrown): Thrown | BridgeError {
    if (!(error instanceof BridgeError)) return error;
    if (error.remote) this.#rewordRemote(error.remote);
    if (error.code !== 'INVALID_REQUEST' || !error.issues) return error;
    const { code, issues, target, correlationId, delivered } = error;
    const message = `Call to ${JSON.stringify(target)} failed: ${this.failure(issues).message}`;
    return new BridgeError(code, message, { issues, target, correlationId, delivered });
  }

  #rewordRemote(remote: RemoteFailure): void {
    const issues = isRecord(remote.data) && remote.data.issues;
    if (remote.code !== 'INVALID_REQUEST' || !Array.isArray(issues) || !issues.every(isIssue)) return;
    if (issues.length > 0 && remote.message === breaksSchema('INVALID_REQUEST', 'The body', issues).message)
      remote.message = this.failure(issues).message.replace('the', 'The');
  }

  #of(path: string): Source | 'request' {
    if (path === '') return [...this.fromUrl.values()].every((each) => each === this.home) ? this.home : 'request';
    // A field's name can contain dots, so each prefix of the path is tried, longest first.
    for (let end = path.length; end > 0; end = path.lastIndexOf('.', end - 1)) {
      const source = this.fromUrl.get(path.slice(0, end));
      if (source) return source;
    }
    return this.home;
  }
}
