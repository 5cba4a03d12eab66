// Compiled, never run: see types.test.js.
import { Registry as OtherRegistry, register } from '@prometheus-io/client';
import { Counter, Registry } from 'prom-client';
import { type Bridge, type BridgeOptions, createBridge, createWorker, type WorkerOptions } from 'stashbridge';
import * as express from 'stashbridge/express';
import * as fastify from 'stashbridge/fastify';
import * as web from 'stashbridge/fetch';
import {
  type StashbridgeAsyncOptions,
  StashbridgeModule,
  type StashbridgeOptions,
  type StashbridgeOptionsFactory,
} from 'stashbridge/nestjs';
import { expectTypeOf } from 'vitest';

const registry = new OtherRegistry();
const bridge: Bridge = createBridge({ registry });
createWorker({ registry: register });
createBridge({ registry } satisfies BridgeOptions<OtherRegistry>);
createWorker({ registry } satisfies WorkerOptions<OtherRegistry>);
express.results(bridge);
express.metrics({ registry });
fastify.metrics({ registry });
web.metrics({ registry });

class Config implements StashbridgeOptionsFactory<OtherRegistry> {
  createStashbridgeOptions(): StashbridgeOptions<OtherRegistry> {
    return { registry };
  }
}
StashbridgeModule.forRoot({ registry });
StashbridgeModule.forRootAsync({ useFactory: async () => ({ registry }) });
StashbridgeModule.forRootAsync({ useClass: Config });
StashbridgeModule.forRootAsync({ useExisting: Config });

// @ts-expect-error it is no registry
createBridge({ registry: {} });
// @ts-expect-error the option is misspelt
createWorker({ registry, nmae: 'a' });

// A type that names no kind of registry has prom-client's.
new Counter({ name: 'a', help: 'a', registers: [createBridge().registry, createWorker({ name: 'a' }).registry] });
expectTypeOf(createBridge({ registry: new Registry() }).registry).toEqualTypeOf<Registry>();
expectTypeOf<ReturnType<typeof createBridge>>().toEqualTypeOf<Bridge>();
expectTypeOf<BridgeOptions['registry']>().toEqualTypeOf<Registry | undefined>();
expectTypeOf<WorkerOptions['registry']>().toEqualTypeOf<Registry | undefined>();
expectTypeOf<StashbridgeOptions['registry']>().toEqualTypeOf<Registry | undefined>();
expectTypeOf<Parameters<typeof createBridge>[0]>().toEqualTypeOf<BridgeOptions | undefined>();
expectTypeOf<Parameters<typeof createWorker>[0]>().toEqualTypeOf<WorkerOptions | undefined>();
expectTypeOf<Parameters<typeof StashbridgeModule.forRoot>[0]>().toEqualTypeOf<StashbridgeOptions | undefined>();
expectTypeOf<Parameters<typeof StashbridgeModule.forRootAsync>[0]>().toEqualTypeOf<StashbridgeAsyncOptions>();
export const standIn: typeof createBridge = (options?: BridgeOptions) => createBridge(options);
export const wrapper: typeof createBridge = (...args) => createBridge(...args);
export const spread: typeof createBridge = (options) => createBridge({ ...options, name: 'a' });
