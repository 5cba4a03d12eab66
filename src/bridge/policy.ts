import type { BridgeError } from '../wire/errors.js';
import type { Message } from '../wire/message.js';
import type { Call, CallPolicies, Setback, TimeoutCause } from './call.js';

/** A rule that applies to calls. Every method is optional. The methods are listed in the order in which they run. */
export interface Policy {
  /** Throws a Failure to refuse the call. A later policy may still refuse it, so count calls in `begin`, not here. */
  admit?(call: Call): void;
  /** Every policy has admitted the call. */
  begin?(call: Call): void;
  /** Returns true to hold the request back. The policy must then call `call.send()` or `call.settle()` later. */
  delay?(call: Call): boolean;
  /** Returns true if the policy will send the request again or end the call. Later policies are then not asked. */
  recover?(call: Call, setback: Setback): boolean;
  /** The first message about the call has come from a worker. It may be a progress report or a stream's first item. */
  firstReply?(call: Call, reply: Message): void;
  /** The call will time out shortly, unless its reply comes first. */
  nearDeadline?(call: Call): void;
  /** The call is timing out. Only one policy may have this method. */
  explainTimeout?(call: Call): TimeoutCause | undefined;
  /** An admitted call has ended. */
  end?(call: Call, error: BridgeError | undefined): void;
}

type With<Name extends keyof Policy> = Required<Pick<Policy, Name>>;

/** Runs a list of policies in order. Each step visits only the policies that have a method for it. */
export class Policies implements CallPolicies {
  readonly #admit: With<'admit'>[];
  readonly #begin: With<'begin'>[];
  readonly #delay: With<'delay'>[];
  readonly #recover: With<'recover'>[];
  readonly #firstReply: With<'firstReply'>[];
  readonly #end: With<'end'>[];

  constructor(private readonly policies: Policy[]) {
    const having = <Name extends keyof Policy>(name: Name): With<Name>[] =>
      policies.filter((policy) => policy[name]) as With<Name>[];
    this.#admit = having('admit');
    this.#begin = having('begin');
    this.#delay = having('delay');
    this.#recover = having('recover');
    this.#firstReply = having('firstReply');
    this.#end = having('end');
  }

  admit(call: Call): void {
    for (const policy of this.#admit) policy.admit(call);
    for (const policy of this.#begin) policy.begin(call);
  }

  /** Asks each policy once per call. When a delayed call is sent on, the asking resumes with the next policy. */
  delay(call: Call): boolean {
    while (call.delaysPassed < this.#delay.length) if (this.#delay[call.delaysPassed++]?.delay(call)) return true;
    return false;
  }

  recover(call: Call, setback: Setback): boolean {
    return this.#recover.some((policy) => policy.recover(call, setback));
  }

  firstReply(call: Call, reply: Message): void {
    for (const policy of this.#firstReply) policy.firstReply(call, reply);
  }

  nearDeadline(call: Call): void {
    for (const policy of this.policies) policy.nearDeadline?.(call);
  }

  explainTimeout(call: Call): TimeoutCause | undefined {
    return this.policies.find((policy) => policy.explainTimeout)?.explainTimeout?.(call);
  }

  end(call: Call, error: BridgeError | undefined): void {
    for (const policy of this.#end) policy.end(call, error);
  }
}
