#!/usr/bin/env node
import { parseArgs } from 'node:util';
import { messageOf } from '../base/log.js';
import { VERSION } from '../base/version.js';
import { type Command, type Flags, UsageError } from './command.js';

const HELP = `Request/reply over RabbitMQ.

Usage: stashbridge <command> [options]

Commands:
  serve --config <file>    run the HTTP gateway
  check --config <file>    validate a config file, without a broker
  call <target> [body]     make one call and print the reply
  ls                       list the live workers and their handlers
  status [queue…]          show each queue's load, and what is wrong
  parked <queue>           list, replay or drop a queue's parked requests
  demo                     run a gateway and workers on the embedded bus

Options:
  -h, --help               this text, or after a command, that command's
  -v, --version            the version

Exit codes: 0 success, 1 the command failed, 2 a mistake in the command line or the config.`;

// Loaded on demand, so that `call` does not wait for the gateway's libraries.
const COMMANDS = new Map<string, () => Promise<Command>>([
  ['serve', async () => (await import('./serve.js')).serve],
  ['check', async () => (await import('./serve.js')).check],
  ['call', async () => (await import('./call.js')).call],
  ['ls', async () => (await import('./ls/ls.js')).ls],
  ['status', async () => (await import('./status.js')).status],
  ['parked', async () => (await import('./parked.js')).parked],
  ['demo', async () => (await import('./demo.js')).demo],
]);

async function main([name, ...args]: string[]): Promise<void> {
  if (name === '--version' || name === '-v') return console.log(VERSION);
  if (name === 'help' && args[0]) return main([args[0], '--help']);
  if (name === '--help' || name === '-h' || name === 'help') return console.log(HELP);
  const command = await COMMANDS.get(name ?? '')?.();
  if (!command) throw new UsageError(`expected a command: ${[...COMMANDS.keys()].join(', ')}`);
  const { values, positionals } = parse(command, args);
  if (values.help) return console.log(command.help);
  if (positionals.length > command.maxPositionals) throw new UsageError(`too many arguments for ${name}`);
  await command.run(values, positionals);
}

function parse(command: Command, args: string[]): { values: Flags & { help?: boolean }; positionals: string[] } {
  try {
    return parseArgs({
      args,
      allowPositionals: true,
      options: { ...command.options, help: { type: 'boolean', short: 'h' } },
    });
  } catch (error) {
    throw new UsageError(messageOf(error).replace(/\. To specify a positional.*/s, ''));
  }
}

// Ignore EPIPE and other write errors: a reader such as `head` may close the pipe early, which is not a failure.
process.stdout.on('error', () => {});

main(process.argv.slice(2)).catch((error: unknown) => {
  const inConfig = error instanceof Error && error.name === 'ConfigError';
  console.error('%s', inConfig ? error.message : `stashbridge: ${messageOf(error)}`);
  if (error instanceof UsageError) console.error('See stashbridge --help.');
  process.exitCode = inConfig || error instanceof UsageError ? 2 : 1;
});
