import { decodeBody, Encoded } from '../../wire/body.js';
import { type Contract, validate } from '../../wire/contract.js';
import { breaksSchema } from '../../wire/errors.js';
import type { Call } from '../call.js';
import type { Policy } from '../policy.js';

/** Holds a request back until it has passed its contract. Validators may be asynchronous. */
export const contractPolicy: Policy = {
  delay(call): boolean {
    const { contract } = call.route;
    if (!contract) return false;
    checkRequest(call, contract).then(
      () => call.send(),
      (failure) => call.settle(failure ?? 'the validator threw'),
    );
    return true;
  },
};

/** The body is sent as it was given, so that the worker's validator transforms it once, and not a second time. */
async function checkRequest({ input, settings }: Call, contract: Contract): Promise<void> {
  const value = input instanceof Encoded ? decodeBody(input, settings.maxBodyBytes) : input;
  const { issues } = await validate(contract.request, value);
  if (issues) throw breaksSchema('INVALID_REQUEST', 'the body', issues);
}
