import { decodeBody, Encoded } from '../../wire/body.js';
import { type Contract, validate } from '../../wire/contract.js';
import { breaksSchema } from '../../wire/errors.js';
import type { Call } from '../call.js';

/** The body is sent as it was given, so that the worker's validator transforms it once, and not a second time. */
export async function checkRequest({ input, settings }: Call, contract: Contract): Promise<void> {
  const value = input instanceof Encoded ? decodeBody(input, settings.maxBodyBytes) : input;
  const { issues } = await validate(contract.request, value);
  if (issues) throw breaksSchema('INVALID_REQUEST', 'the body', issues);
}
