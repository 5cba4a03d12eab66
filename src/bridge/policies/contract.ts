import { decodeBody, Encoded } from '../../wire/body.js';
import { type Contract, validate } from '../../wire/contract.js';
import { breaksSchema } from '../../wire/errors.js';
import type { Call } from '../call.js';
import type { Policy } from '../policy.js';

/** Delays a request until its body has passed the contract's validator, which may be asynchronous. */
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

/** Discards the validator's output. The worker validates too, so a transformed body would be transformed twice. */
async function checkRequest({ input, settings }: Call, contract: Contract): Promise<void> {
  const value = input instanceof Encoded ? decodeBody(input, settings.maxBodyBytes) : input;
  const { issues } = await validate(contract.request, value);
  if (issues) throw breaksSchema('INVALID_REQUEST', 'the body', issues);
}
